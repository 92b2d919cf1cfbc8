"""Find each member's displacement e, such that member(q + e(q)) looks like one template.

e minimises the squared difference from the template, plus a penalty on its gradient and on its
component into a solid. It is found from coarse to fine, on blurred regular copies of the members,
and at last on the members themselves, across their fronts.
"""

from contextlib import closing
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage, sparse

from neural_enkf.ensembles.space import kernels
from neural_enkf.ensembles.space.meshes import Mesh, lattice
from neural_enkf.methods.chains.chain import build_chain
from neural_enkf.methods.chains.tree import Tree
from neural_enkf.methods.warp.displacements import Knots
from neural_enkf.methods.warp.refinement import Sampler, lines_across, refined
from neural_enkf.support.parallel import pieces, thread_map

MOST_PIXELS = {1: 4096, 2: 64**2, 3: 32**3}
FEWEST_PIXELS = 12  # along the longest axis of the coarsest copy
BLUR = 0.8  # pixels
STIFFNESS = 0.03
WALL_STIFFNESS = 0.1
DAMPING = 1e-3  # of the stiffness between two knots
STEPS = 4
SMOOTH = 0.05  # the slopes' variance over their mean square
FINE_LEVELS = 2  # these only refine the best guess so far
FINE_ENOUGH = 1.25  # cells per pixel, at which the coarse copy has shown all
LAST_REACH = 3  # cells, by which a front may be out of line after one refinement


class Level(NamedTuple):
    """The members at one resolution."""

    images: np.ndarray  # (member, pixel, variable)
    shape: np.ndarray
    pixel: np.ndarray  # its size per axis
    centres: np.ndarray  # (pixel, axis)
    importance: np.ndarray  # each pixel's volume of fluid
    knots: tuple[np.ndarray, np.ndarray]  # each pixel's knots, and their shares


def register(mesh: Mesh, knots: Knots, sample: Sampler, members: int, threads: int = 1) -> np.ndarray:
    """The displacements (member, knot, axis)."""
    images, fluid, scale = _regular_copies(mesh, sample, members, threads)
    if _smooth(images, threads):
        return np.zeros((members, *knots.places.shape))
    levels = _pyramid(mesh, knots, images, fluid, threads)
    penalty, starts = _penalty(mesh, knots, fluid)
    damping = DAMPING * STIFFNESS * knots.spacing.prod() / knots.spacing.max() ** 2

    def improve(
        member: int, start: np.ndarray, level: Level, template: np.ndarray
    ) -> tuple[float, np.ndarray]:
        values = start.copy()
        image = (level.images[member], template, level.shape, level.pixel, mesh.periodic)
        pixels = (level.centres, level.importance, *level.knots)
        cost = kernels.descend(
            *image, *pixels, penalty, starts, knots.cells, knots.spacing, values, STEPS, damping
        )
        return cost, values

    def fit(member: int, guesses: list[np.ndarray], templates: list[np.ndarray]) -> np.ndarray:
        """Each coarse level tries the guesses afresh, as a blur may have matched the wrong fronts."""
        best: list[np.ndarray] = []
        for index, (level, template) in enumerate(zip(levels, templates, strict=False)):
            fresh = guesses if index < max(1, len(levels) - FINE_LEVELS) else []
            tried = [improve(member, start, level, template) for start in best + fresh]
            best = [min(tried, key=lambda pair: pair[0])[1]]
        return best[0]

    # Roughly onto the most central member at first, each starting from its nearest neighbour.
    chain = build_chain([levels[len(levels) // 2].images.reshape(members, -1)])
    templates = [level.images[chain.order[0]] for level in levels[:-1] or levels]

    def follow(member: int, parent: np.ndarray | None) -> np.ndarray:
        still = np.zeros(knots.places.shape)
        return still if parent is None else fit(member, [parent, still], templates)

    with closing(Tree(chain, follow, threads)) as tree:
        by_member = {member: tree.result(member) for member in chain.order.tolist()}
    found = np.array([by_member[member] for member in range(members)])

    # Then onto the mean of the aligned members, which has the features that this one lacks.
    templates = [_aligned_mean(level, found, mesh, threads) for level in levels]
    (typical,) = knots.unfolded(np.median(found, axis=0, keepdims=True))
    found = np.array(thread_map(lambda m: fit(m, [found[m], typical], templates), range(members), threads))

    # Last, down to the mesh's own cells.
    if (pixel := levels[-1].pixel.max()) <= FINE_ENOUGH:
        return found
    springs = sparse.csr_array(penalty)
    lines = lines_across(_aligned_mean(levels[-1], found, mesh, threads), fluid, mesh)
    for reach in (pixel + 2, LAST_REACH) if len(lines.middles) else ():
        found = refined(
            mesh, knots, found, lines, reach, lambda m, at: sample(m, at) / scale[:, None], springs, threads
        )
    return found


def _smooth(images: np.ndarray, threads: int) -> bool:
    """Whether the members' slopes differ by so small a share of themselves that no front is out of line."""

    def along(axis: int) -> tuple[np.ndarray, np.ndarray]:
        slopes = np.diff(images, axis=axis).reshape(len(images), -1, images.shape[-1])
        square = np.einsum("mpv,mpv->pv", slopes, slopes, dtype=float) / len(slopes)
        variance = square - slopes.mean(axis=0, dtype=float) ** 2
        return variance.sum(axis=0), (variance**2 / (square + 1e-30)).sum(axis=0)

    differing, weighted = np.sum(thread_map(along, range(1, images.ndim - 1), threads), axis=0)
    return bool((weighted <= SMOOTH * differing + 1e-12 * images[0].size).all())


def _aligned_mean(level: Level, displacements: np.ndarray, mesh: Mesh, threads: int) -> np.ndarray:
    def aligned(member: int) -> np.ndarray:
        places = (level.centres + kernels.gather(displacements[member].T, *level.knots).T) / level.pixel - 0.5
        return kernels.read_grid(level.images[member].T.copy(), places, level.shape, mesh.periodic)

    mean = np.mean(thread_map(aligned, range(len(displacements)), threads), axis=0, dtype=float)
    return np.ascontiguousarray(mean.T, np.float32)


def _centres(mesh: Mesh, shape: np.ndarray) -> np.ndarray:
    return lattice([np.arange(count) + 0.5 for count in shape]) * (mesh.size / shape)


def _regular_copies(mesh: Mesh, sample: Sampler, members: int, threads: int) -> tuple[np.ndarray, ...]:
    """The images (member, *shape, variable) over each variable's range, their fluid, and those ranges."""
    coarsening = max(1, (mesh.size.prod() / MOST_PIXELS[mesh.size.size]) ** (1 / mesh.size.size))
    shape = np.ceil(mesh.size / coarsening).astype(int)
    stencils, fluid = mesh.sample(_centres(mesh, shape))
    images = np.array(thread_map(lambda member: sample(member, stencils).T, range(members), threads), float)
    fluid = fluid.reshape(shape)
    if not fluid.all():
        nearest = ndimage.distance_transform_edt(~fluid, return_distances=False, return_indices=True)
        images = images[:, np.ravel_multi_index(tuple(nearest), shape).ravel()]
    images -= images.mean(axis=1, keepdims=True).mean(axis=0)
    scale = np.ptp(images, axis=(0, 1))
    images /= (scale := np.where(scale > 0, scale, 1))
    return images.astype(np.float32).reshape(members, *shape, -1), fluid, scale


def _pyramid(mesh: Mesh, knots: Knots, images: np.ndarray, fluid: np.ndarray, threads: int) -> list[Level]:
    """From coarse to fine, each level with half the pixels of the next along each axis."""
    modes = ["wrap" if periodic else "nearest" for periodic in mesh.periodic]
    share, levels, blur = fluid.astype(float), [], BLUR
    shape = np.array(fluid.shape)
    while True:
        blurred = partial(ndimage.gaussian_filter, sigma=blur, mode=modes, axes=range(1, 1 + shape.size))
        groups = [images[own] for own in pieces(len(images), images[0].size)]
        images = np.concatenate(thread_map(blurred, groups, threads))
        for axis, count in enumerate(shape):
            images, share = _resampled(images, 1 + axis, count), _resampled(share, axis, count)
        centres, pixel = _centres(mesh, shape), mesh.size / shape
        flat = np.ascontiguousarray(images.reshape(len(images), len(centres), -1), np.float32)
        levels.append(
            Level(flat, shape, pixel, centres, share.ravel() * pixel.prod(), knots.stencils(centres))
        )
        if shape.max() < 2 * FEWEST_PIXELS:
            return levels[::-1]
        coarser = np.maximum((shape + 1) // 2, np.minimum(shape, 4))
        shape, blur = coarser, BLUR * np.sqrt((shape / coarser) ** 2 - 1)


def _resampled(array: np.ndarray, axis: int, count: int) -> np.ndarray:
    if (have := array.shape[axis]) == count:
        return array
    places = (np.arange(count) + 0.5) * have / count - 0.5
    below = places.astype(int)
    share = (places - below).astype(array.dtype).reshape(-1, *[1] * (array.ndim - 1 - axis))
    return array.take(below, axis) * (1 - share) + array.take(below + 1, axis, mode="clip") * share


def _penalty(mesh: Mesh, knots: Knots, fluid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix of the penalty, over (knot, axis), and the first column that each row can use."""
    count, axes = knots.places.shape
    matrix = np.zeros((count, axes, count, axes))
    centres, pixel = _centres(mesh, np.array(fluid.shape)), mesh.size / fluid.shape
    for axis in range(axes):
        lower = [corner for corner in range(2**axes) if not corner >> axis & 1]
        low, high = knots.cells[:, lower].ravel(), knots.cells[:, np.add(lower, 1 << axis)].ravel()
        spring = STIFFNESS * knots.spacing.prod() / knots.spacing[axis] ** 2 / len(lower)
        for component in range(axes):
            for rows, columns, sign in ((low, low, 1), (high, high, 1), (low, high, -1), (high, low, -1)):
                np.add.at(matrix[:, component, :, component], (rows, columns), sign * spring)

        # A solid's faces stay where they are, though they may slide along themselves.
        ends: Literal["wrap", "clip"] = "wrap" if mesh.periodic[axis] else "clip"
        faces = (fluid != fluid.take(np.arange(fluid.shape[axis]) + 1, axis, mode=ends)).ravel()
        near, shares = knots.stencils(centres[faces] + 0.5 * pixel * np.eye(axes)[axis])
        springs = WALL_STIFFNESS * pixel.prod() / pixel[axis] * shares[:, :, None] * shares[:, None]
        np.add.at(matrix[:, axis, :, axis], (near[:, :, None], near[:, None]), springs)
    first = np.arange(count)
    np.minimum.at(first, knots.cells, knots.cells.min(axis=1, keepdims=True))
    return matrix.reshape(count * axes, -1), np.repeat(first * axes, axes)
