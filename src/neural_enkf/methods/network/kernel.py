"""The fused engine: forward pass, backward pass and Adam in one numba call around BLAS.

Weights are one float32 vector: per layer an (inputs + 1, outputs) matrix whose last row is the
bias. Activations are (units + 1, batch) with a last row of ones, so that the bias and its gradient
ride in the matrix products. All kernels share this file because numba's cache does not notice a
change in another.
"""

import math

import numpy as np

from neural_enkf.support.compiling import kernels

BETA_1, BETA_2, EPSILON = 0.9, 0.999, 1e-8
CHUNK = 96  # points per forward pass: small enough for the cache and BLAS's small-matrix path
ZERO, ONE = np.float32(0), np.float32(1)
# A dead unit's moments decay into denormal numbers, which many processors handle very slowly.
TINY = np.float32(1e-30)
SMALLEST_TARGET = np.float32(1e-8)  # for the logarithm, so that an exact zero does not rule the loss
SATURATION = np.float32(60)  # the softplus stops falling here, before it underflows to zero

kernel = kernels(fastmath={"contract"})


@kernel
def _matrices(flat: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    matrices, start = [], 0
    for layer in range(sizes.size - 1):
        end = start + (sizes[layer] + 1) * sizes[layer + 1]
        matrices.append(flat[start:end].reshape(sizes[layer] + 1, sizes[layer + 1]))
        start = end
    return matrices


@kernel
def _aligned_ones(count: int) -> np.ndarray:
    """Float32 ones that start on a cache line, where BLAS's widest loads are fastest."""
    spare = np.ones(count + 16, np.float32)
    start = (64 - np.int64(spare.ctypes.data) % 64) // 4
    return spare[start : start + count]


@kernel
def _buffers(sizes: np.ndarray, batch: int) -> list[np.ndarray]:
    return [_aligned_ones((size + 1) * batch).reshape(size + 1, batch) for size in sizes]


@kernel
def _forward(layers: list[np.ndarray], activations: list[np.ndarray]) -> None:
    for layer, matrix in enumerate(layers):
        units = np.dot(matrix.T, activations[layer], activations[layer + 1][:-1]).ravel()
        if layer < len(layers) - 1:
            for i in range(units.size):
                units[i] = max(units[i], ZERO)


@kernel
def _backward(
    layers: list[np.ndarray],
    activations: list[np.ndarray],
    deltas: list[np.ndarray],
    gradients: list[np.ndarray],
) -> None:
    for layer in range(len(layers) - 1, -1, -1):
        above = deltas[layer + 1][:-1]
        np.dot(activations[layer], above.T, gradients[layer])
        if layer > 0:
            below = np.dot(layers[layer][:-1], above, deltas[layer][:-1]).ravel()
            active = activations[layer].ravel()
            for i in range(below.size):
                below[i] *= np.float32(active[i] > 0)


@kernel
def _softplus(raw: np.float32) -> tuple[np.float32, np.float32]:
    """The value and its slope."""
    small = np.exp(-min(abs(raw), SATURATION))
    return max(raw, ZERO) + np.log1p(small), (ONE if raw > 0 else small) / (ONE + small)


@kernel
def _loss(
    outputs: np.ndarray,
    targets: np.ndarray,
    positive: np.ndarray,
    ratio_weight: np.float32,
    points: np.ndarray,
    importance: np.ndarray,
    delta: np.ndarray,
) -> float:
    """The weighted mean of error^2, plus ratio_weight * log(value / target)^2 on positive variables.

    Writes the derivative by the outputs to `delta`.
    """
    total, share = 0.0, np.float32(1 / (positive.size * points.size))
    for variable in range(positive.size):
        for i in range(points.size):
            raw, target, weight = outputs[variable, i], targets[variable, points[i]], share * importance[i]
            if positive[variable]:
                value, slope = _softplus(raw)
                error, log_ratio = value - target, math.log(value / max(target, SMALLEST_TARGET))
                total += weight * (error * error + ratio_weight * log_ratio * log_ratio)
                delta[variable, i] = (weight + weight) * slope * (error + ratio_weight * log_ratio / value)
            else:
                total += weight * (raw - target) ** 2
                delta[variable, i] = (weight + weight) * (raw - target)
    return total


@kernel
def _adam(weights: np.ndarray, gradient: np.ndarray, moments: np.ndarray, rate: float, step: int) -> None:
    first, second = moments[0], moments[1]
    correction = math.sqrt(1 - BETA_2**step)
    size, epsilon = np.float32(rate * correction / (1 - BETA_1**step)), np.float32(EPSILON * correction)
    for i in range(weights.size):
        mean = first[i] + np.float32(1 - BETA_1) * (gradient[i] - first[i])
        square = second[i] + np.float32(1 - BETA_2) * (gradient[i] * gradient[i] - second[i])
        first[i] = ZERO if abs(mean) < TINY else mean
        second[i] = ZERO if square < TINY else square
        weights[i] -= size * mean / (math.sqrt(square) + epsilon)


@kernel
def evaluate(weights: np.ndarray, sizes: np.ndarray, positive: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The network's values (variable, point) at inputs (axis, point)."""
    layers, activations = _matrices(weights, sizes), _buffers(sizes, CHUNK)
    coordinates, raw = activations[0], activations[-1]
    outputs = np.empty((sizes[-1], inputs.shape[1]), np.float32)
    for start in range(0, inputs.shape[1], CHUNK):
        count = min(CHUNK, inputs.shape[1] - start)
        for axis in range(len(inputs)):
            for i in range(count):
                coordinates[axis, i] = inputs[axis, start + i]
        _forward(layers, activations)
        for variable in range(positive.size):
            for i in range(count):
                value = raw[variable, i]
                outputs[variable, start + i] = _softplus(value)[0] if positive[variable] else value
    return outputs


@kernel
def descend(
    weights: np.ndarray,
    moments: np.ndarray,
    steps_done: int,
    sizes: np.ndarray,
    positive: np.ndarray,
    ratio_weight: np.float32,
    inputs: np.ndarray,
    targets: np.ndarray,
    points: np.ndarray,
    importance: np.ndarray,
    rates: np.ndarray,
    stop_below: float,
) -> np.ndarray:
    """Take an Adam step per rate, in place, and return the loss before each step taken.

    `points` and `importance` are (batches, batch size), and are cycled through.
    """
    batch = points.shape[1]
    gradient = _aligned_ones(weights.size)
    layers, gradients = _matrices(weights, sizes), _matrices(gradient, sizes)
    activations, deltas = _buffers(sizes, batch), _buffers(sizes, batch)
    coordinates, losses = activations[0], np.empty(rates.size)
    for step in range(rates.size):
        row = step % len(points)
        for axis in range(len(inputs)):
            for i in range(batch):
                coordinates[axis, i] = inputs[axis, points[row, i]]
        _forward(layers, activations)
        losses[step] = _loss(
            activations[-1], targets, positive, ratio_weight, points[row], importance[row], deltas[-1]
        )
        if losses[step] < stop_below:
            return losses[:step]
        _backward(layers, activations, deltas, gradients)
        _adam(weights, gradient, moments, rates[step], steps_done + step + 1)
    return losses
