"""The fused engine: forward pass, backward pass and Adam in one numba call around BLAS.

The weights are one float32 vector. For each layer it holds a matrix (inputs + 1, outputs) whose last row
is the bias. Activations are (units + 1, batch) with a last row of ones, so that the bias and its gradient
ride in the matrix products. `sizes` holds the number of inputs, of units in each hidden layer, and of
outputs. All kernels share this file because numba's cache does not notice a change in another.
"""

import math

import numpy as np

from neural_enkf.support.compiling import kernels

# Adam's constants (Kingma and Ba, ICLR 2015), with torch's defaults.
BETA_1 = 0.9
BETA_2 = 0.999
EPSILON = 1e-8

CHUNK = 96  # points per forward pass: small enough for the cache and BLAS's small-matrix path
CACHE_LINE = 64  # bytes
FLOAT_SIZE = 4  # bytes

# Plain 0 and 1 would turn the arithmetic into float64.
ZERO = np.float32(0)
ONE = np.float32(1)
# A dead unit's moments decay into denormal numbers, which many processors handle very slowly.
TINY = np.float32(1e-30)
SMALLEST_TARGET = np.float32(1e-8)  # for the logarithm, so that an exact zero does not rule the loss
SATURATION = np.float32(60)  # the softplus stops falling here, before it underflows to zero

kernel = kernels(fastmath={"contract"})


@kernel
def _matrices(flat: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """Return a view of each layer's matrix in a vector of weights, or of their gradients."""
    matrices = []
    start = 0
    for layer in range(sizes.size - 1):
        rows = sizes[layer] + 1
        columns = sizes[layer + 1]
        end = start + rows * columns
        matrices.append(flat[start:end].reshape(rows, columns))
        start = end
    return matrices


@kernel
def _aligned_ones(count: int) -> np.ndarray:
    """Return float32 ones that start on a cache line, where BLAS's widest loads are fastest."""
    padded = np.ones(count + CACHE_LINE // FLOAT_SIZE, np.float32)
    address = np.int64(padded.ctypes.data)
    start = (CACHE_LINE - address % CACHE_LINE) // FLOAT_SIZE
    return padded[start : start + count]


@kernel
def _buffers(sizes: np.ndarray, batch: int) -> list[np.ndarray]:
    """Return an array of ones (units + 1, batch) for the inputs, and one for each layer's outputs."""
    return [_aligned_ones((size + 1) * batch).reshape(size + 1, batch) for size in sizes]


@kernel
def _forward(layers: list[np.ndarray], activations: list[np.ndarray]) -> None:
    """Fill all the activations from the first. The last ones are the outputs before any softplus."""
    for layer, matrix in enumerate(layers):
        units = np.dot(matrix.T, activations[layer], activations[layer + 1][:-1]).ravel()
        is_hidden = layer < len(layers) - 1
        if is_hidden:
            for i in range(units.size):
                units[i] = max(units[i], ZERO)


@kernel
def _backward(
    layers: list[np.ndarray],
    activations: list[np.ndarray],
    deltas: list[np.ndarray],
    gradients: list[np.ndarray],
) -> None:
    """Fill the gradients from the last of the deltas, which are the loss's derivatives by the units."""
    for layer in range(len(layers) - 1, -1, -1):
        above = deltas[layer + 1][:-1]
        np.dot(activations[layer], above.T, gradients[layer])
        if layer > 0:
            below = np.dot(layers[layer][:-1], above, deltas[layer][:-1]).ravel()
            units = activations[layer].ravel()
            for i in range(below.size):
                below[i] *= np.float32(units[i] > 0)  # the slope of the ReLU


@kernel
def _softplus(raw: np.float32) -> tuple[np.float32, np.float32]:
    """Return log(1 + exp(raw)) and its slope, in a form that cannot overflow."""
    small = np.exp(-min(abs(raw), SATURATION))
    value = max(raw, ZERO) + np.log1p(small)
    slope = (ONE if raw > 0 else small) / (ONE + small)
    return value, slope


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
    """Return the weighted mean of error², plus ratio_weight * log(value / target)² on positive variables.

    Its derivative by the outputs is written to `delta`.
    """
    total = 0.0
    share = np.float32(1 / (positive.size * points.size))
    for variable in range(positive.size):
        for i in range(points.size):
            raw = outputs[variable, i]
            target = targets[variable, points[i]]
            weight = share * importance[i]
            # Below, weight + weight stays in float32, as 2 * weight would not.
            if positive[variable]:
                value, slope = _softplus(raw)
                error = value - target
                log_ratio = math.log(value / max(target, SMALLEST_TARGET))
                total += weight * (error * error + ratio_weight * log_ratio * log_ratio)
                delta[variable, i] = (weight + weight) * slope * (error + ratio_weight * log_ratio / value)
            else:
                total += weight * (raw - target) ** 2
                delta[variable, i] = (weight + weight) * (raw - target)
    return total


@kernel
def _adam(weights: np.ndarray, gradient: np.ndarray, moments: np.ndarray, rate: float, step: int) -> None:
    """Take Adam's step number `step`, counted from 1. The weights and the moments change in place."""
    first = moments[0]
    second = moments[1]
    # The corrections of both moments' bias are folded into the step's size and into epsilon.
    correction = math.sqrt(1 - BETA_2**step)
    size = np.float32(rate * correction / (1 - BETA_1**step))
    epsilon = np.float32(EPSILON * correction)
    for i in range(weights.size):
        mean = first[i] + np.float32(1 - BETA_1) * (gradient[i] - first[i])
        square = second[i] + np.float32(1 - BETA_2) * (gradient[i] * gradient[i] - second[i])
        first[i] = ZERO if abs(mean) < TINY else mean
        second[i] = ZERO if square < TINY else square
        weights[i] -= size * mean / (math.sqrt(square) + epsilon)


@kernel
def evaluate(weights: np.ndarray, sizes: np.ndarray, positive: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the values (variable, point) at the inputs (axis, point), with a softplus where `positive`."""
    layers = _matrices(weights, sizes)
    activations = _buffers(sizes, CHUNK)
    coordinates = activations[0]
    raw = activations[-1]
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
    """Take an Adam step for each learning rate, and return the loss before each step taken.

    Args:
        weights: The network's weights, which change in place.
        moments: Adam's two moments (2, weight), which change in place.
        steps_done: The number of steps that the moments have seen.
        sizes: The sizes of the layers.
        positive: For each variable, whether it has a softplus.
        ratio_weight: The weight of the loss's logarithmic term.
        inputs: The coordinates (axis, point).
        targets: The values to fit (variable, point).
        points: The points of each batch (batch, batch size). The batches are cycled through.
        importance: Their weights in the loss, in the same shape.
        rates: The learning rates.
        stop_below: No further step is taken once a batch's loss is below this.
    """
    batch_size = points.shape[1]
    gradient = _aligned_ones(weights.size)
    layers = _matrices(weights, sizes)
    gradients = _matrices(gradient, sizes)
    activations = _buffers(sizes, batch_size)
    deltas = _buffers(sizes, batch_size)
    coordinates = activations[0]
    losses = np.empty(rates.size)
    for step in range(rates.size):
        batch = step % len(points)
        for axis in range(len(inputs)):
            for i in range(batch_size):
                coordinates[axis, i] = inputs[axis, points[batch, i]]
        _forward(layers, activations)
        losses[step] = _loss(
            activations[-1], targets, positive, ratio_weight, points[batch], importance[batch], deltas[-1]
        )
        if losses[step] < stop_below:
            return losses[:step]
        _backward(layers, activations, deltas, gradients)
        _adam(weights, gradient, moments, rates[step], steps_done + step + 1)
    return losses
