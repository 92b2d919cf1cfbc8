"""Line the fronts up to a part of a cell, where the registration has seen only a coarse and blurred copy.

Each member is read along short lines that cross the template's fronts. How far its slopes are shifted
along each line is found by correlation, which a front's height does not bias. The lines are as few as
the coarse copy's pixels on the fronts, so this costs less than one reading of all points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import splu

from neural_enkf.ensembles.space import kernels
from neural_enkf.ensembles.space.meshes import Mesh, Stencils, lattice
from neural_enkf.methods.warp.displacements import Knots
from neural_enkf.support.parallel import pieces, thread_map

FAINTEST = 0.02  # of a variable's range: a jump that still counts
LINES_PER_PIXEL = 3  # at most
STIFFNESS = 0.03  # of the lines' pull at a typical knot
DAMPING = 0.03  # of the stiffness

Sampler = Callable[[int, Stencils], np.ndarray]  # a member's values (variable, place)


class Lines(NamedTuple):
    middles: np.ndarray  # (line, axis)
    normals: np.ndarray


def lines_across(template: np.ndarray, fluid: np.ndarray, mesh: Mesh) -> Lines:
    """Through the pixels of the template (*shape, variable) that are steeper than those before and behind."""
    shape, axes = np.array(fluid.shape), fluid.ndim
    pixel, image = mesh.size / shape, np.ascontiguousarray(template.reshape(fluid.size, -1).T, np.float32)
    indices = lattice([np.arange(count, dtype=float) for count in shape])

    def read(field: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return kernels.read_grid(field, indices + shift / pixel, shape, mesh.periodic)

    slopes = np.array([read(image, step) - read(image, -step) for step in np.eye(axes) * pixel.max()])
    squares, directions = np.linalg.eigh(np.einsum("avp,bvp->pab", slopes, slopes))
    height, normals = np.sqrt(np.abs(squares[None, :, -1])), directions[..., -1].astype(float)
    beside = np.maximum(*(read(height, sign * pixel.max() * normals) for sign in (1, -1)))
    ridge = ((height >= beside) & (height > FAINTEST))[0] & fluid.ravel()
    repeats = 1 if axes == 1 else min(LINES_PER_PIXEL, int(np.ceil(pixel.max() / 2)))
    middles, normals = ((own[ridge]).repeat(repeats, axis=0) for own in ((indices + 0.5) * pixel, normals))
    aside = np.random.default_rng(0).uniform(-0.5, 0.5, middles.shape) * pixel * (repeats > 1)
    return Lines(middles + aside - normals * np.sum(aside * normals, axis=1, keepdims=True), normals)


def _shifts(slopes: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Of slopes (member, variable, line, step): each member's shift along each line, and the line's worth."""
    size = fft.next_fast_len(slopes.shape[-1] + reach + 2, real=True)
    spectra, waves = fft.rfft(slopes, size), 2 * np.pi * fft.rfftfreq(size).astype(np.float32)
    lags, shifts = np.arange(-reach - 1, reach + 2), np.zeros((len(slopes), slopes.shape[2]), np.float32)
    for blur in (reach / 2, (reach / 2) ** 0.5, 1.0):
        template = np.mean(spectra * np.exp(1j * waves * shifts[:, None, :, None]), axis=0)
        blurred = template.conj() * np.exp(-0.5 * (blur * waves) ** 2)
        likeness = fft.irfft(np.einsum("mvlk,vlk->mlk", spectra, blurred), size)[..., lags]
        best = 1 + likeness[..., 1:-1].argmax(axis=-1, keepdims=True)
        before, peak, after = (np.take_along_axis(likeness, best + side, -1)[..., 0] for side in (-1, 0, 1))
        # A member that lacks the front, or has it out of reach, stays where it is.
        is_found = (peak > np.maximum(before, after)) & (peak > 0.3 * np.median(peak, axis=0))
        between = (after - before) / np.where(is_found, 4 * peak - 2 * before - 2 * after, 1)
        shifts = np.where(is_found, lags[best[..., 0]] + between, 0).astype(np.float32)
    sharpness = np.mean(2 * peak - before - after, axis=0).clip(0)
    return shifts - np.median(shifts, axis=0), sharpness / (sharpness + FAINTEST**2)


def refined(
    mesh: Mesh,
    knots: Knots,
    displacements: np.ndarray,
    lines: Lines,
    reach: float,
    sample: Sampler,
    penalty: sparse.sparray,
    threads: int,
) -> np.ndarray:
    """`sample` gives each variable over its range, and the fronts are out of line by up to `reach` cells."""
    reach, (count, axes) = int(np.ceil(reach)), lines.middles.shape
    steps = np.arange(-2 * reach - 1, 2 * reach + 2)
    places = (lines.middles[:, None] + steps[:, None] * lines.normals[:, None]).reshape(-1, axes)
    starts, taper = lines.middles.repeat(steps.size, axis=0), np.hanning(steps.size + 1)[1:-1] ** 0.25

    def slopes_of(member: int) -> np.ndarray:
        values = sample(member, mesh.reach(starts, places + knots.at(displacements[member], places)))
        return (np.diff(values.reshape(len(values), count, -1)) * taper).astype(np.float32)

    slopes = np.array(thread_map(slopes_of, range(len(displacements)), threads))
    found = thread_map(
        lambda own: _shifts(slopes[:, :, own], reach), pieces(count, slopes[:, :, 0].size), threads
    )
    shifts, worth = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))

    near, shares = knots.stencils(lines.middles)
    columns = (axes * near[..., None] + np.arange(axes)).ravel()
    entries = (shares[..., None] * lines.normals[:, None]).ravel()
    design = sparse.csr_array(
        (entries, (np.arange(count).repeat(columns.size // count), columns)), (count, penalty.shape[0])
    )
    pull = design.T @ (worth[:, None] * design)
    if not (typical := np.sum(pull.diagonal() ** 2) / (pull.diagonal().sum() + 1e-300)):
        return displacements
    springs = penalty / np.median(penalty.diagonal()) + DAMPING * sparse.eye_array(penalty.shape[0])
    changes = splu(sparse.csc_array(pull + STIFFNESS * typical * springs)).solve(
        design.T @ (worth * shifts).T
    )
    pairs = zip(displacements, changes.T.reshape(displacements.shape), strict=True)
    return knots.unfolded(np.array([change + knots.at(old, knots.places + change) for old, change in pairs]))
