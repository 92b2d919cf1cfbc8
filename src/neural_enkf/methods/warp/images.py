"""Regular copies of the members at several resolutions, on which their displacements are found.

Such a copy is an *image*, and its cells are *pixels*. Lengths are in the cells of the mesh.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neural_enkf.ensembles.space import kernels
from neural_enkf.ensembles.space.meshes import Mesh, Stencils, lattice
from neural_enkf.methods.warp.displacements import Knots
from neural_enkf.support.parallel import pieces, thread_map

FEWEST_PIXELS_ACROSS = 4  # no axis is coarsened below this
LEAST_SQUARE = 1e-30  # in a divisor that may be zero
ROUNDING_PER_VALUE = 1e-12  # of the slopes' variance

Sampler = Callable[[int, Stencils], np.ndarray]  # returns a member's values (variable, place) at stencils


class RegularCopies(NamedTuple):
    """The members' finest images.

    Attributes:
        images: Their values (member, *shape, variable), less each variable's mean and over its range.
        fluid: Whether each pixel is in the fluid, with the images' shape.
        ranges: The range of each variable.
    """

    images: np.ndarray
    fluid: np.ndarray
    ranges: np.ndarray


class PyramidLevel(NamedTuple):
    """The members at one resolution.

    Attributes:
        images: Their values (member, pixel, variable).
        shape: The number of pixels along each axis.
        pixel: A pixel's size along each axis.
        centres: The pixels' centres (pixel, axis).
        importance: Each pixel's volume of fluid.
        knots: The knots around each pixel, and their shares.
    """

    images: np.ndarray
    shape: np.ndarray
    pixel: np.ndarray
    centres: np.ndarray
    importance: np.ndarray
    knots: Stencils


def pixel_centres(mesh: Mesh, shape: np.ndarray) -> np.ndarray:
    """Return the centres (pixel, axis) of an image of the mesh, with `shape` pixels along its axes."""
    return lattice([np.arange(count) + 0.5 for count in shape]) * (mesh.size / shape)


def regular_copies(
    mesh: Mesh, sample: Sampler, members: int, most_pixels: int, threads: int
) -> RegularCopies:
    """Return an image of each member. A pixel in a solid has the value of the nearest one in the fluid.

    Args:
        mesh: The members' points.
        sample: Reads a member.
        members: Their number.
        most_pixels: An image is coarser than the mesh if it would have more than about so many pixels.
        threads: How many members are read at once.
    """
    coarsening = max(1, (mesh.size.prod() / most_pixels) ** (1 / mesh.size.size))
    shape = np.ceil(mesh.size / coarsening).astype(int)
    stencils, fluid = mesh.sample(pixel_centres(mesh, shape))
    fluid = fluid.reshape(shape)
    images = np.array(thread_map(lambda member: sample(member, stencils).T, range(members), threads), float)
    if not fluid.all():
        nearest = ndimage.distance_transform_edt(~fluid, return_distances=False, return_indices=True)
        images = images[:, np.ravel_multi_index(tuple(nearest), shape).ravel()]

    images -= images.mean(axis=1, keepdims=True).mean(axis=0)
    ranges = np.ptp(images, axis=(0, 1))
    ranges = np.where(ranges > 0, ranges, 1)
    images /= ranges
    return RegularCopies(images.astype(np.float32).reshape(members, *shape, -1), fluid, ranges)


def slopes_agree(images: np.ndarray, tolerance: float, threads: int) -> bool:
    """Return whether the members' slopes differ by so little that no front is out of line.

    Args:
        images: The members (member, *shape, variable).
        tolerance: The most that the slopes' variance may be, as a share of their mean square. That share is
            averaged over the pixels, with the variance as the weight.
        threads: How many axes are examined at once.
    """

    def sums_along(axis: int) -> tuple[np.ndarray, np.ndarray]:
        slopes = np.diff(images, axis=axis).reshape(len(images), -1, images.shape[-1])
        mean_square = np.einsum("mpv,mpv->pv", slopes, slopes, dtype=float) / len(slopes)
        variance = mean_square - slopes.mean(axis=0, dtype=float) ** 2
        weighted_share = variance**2 / (mean_square + LEAST_SQUARE)
        return variance.sum(axis=0), weighted_share.sum(axis=0)

    space_axes = range(1, images.ndim - 1)
    variances, weighted_shares = np.sum(thread_map(sums_along, space_axes, threads), axis=0)
    rounding = ROUNDING_PER_VALUE * images[0].size
    return bool((weighted_shares <= tolerance * variances + rounding).all())


def pyramid(
    mesh: Mesh, knots: Knots, copies: RegularCopies, blur: float, fewest_pixels: int, threads: int
) -> list[PyramidLevel]:
    """Return blurred images from coarse to fine, each with half the pixels of the next along each axis.

    Args:
        mesh: The members' points.
        knots: The displacements' knots.
        copies: The finest images.
        blur: The standard deviation of each level's Gaussian blur, in its own pixels.
        fewest_pixels: The least that the coarsest level has along its longest axis.
        threads: How many threads may blur.
    """
    images = copies.images
    fluid_share = copies.fluid.astype(float)
    shape = np.array(copies.fluid.shape)
    further_blur: float | np.ndarray = blur
    levels = []
    while True:
        images = _blurred(images, further_blur, mesh, threads)
        for axis, count in enumerate(shape):
            images = _resampled(images, 1 + axis, count)
            fluid_share = _resampled(fluid_share, axis, count)
        centres = pixel_centres(mesh, shape)
        pixel = mesh.size / shape
        level = PyramidLevel(
            images=np.ascontiguousarray(images.reshape(len(images), len(centres), -1), np.float32),
            shape=shape,
            pixel=pixel,
            centres=centres,
            importance=fluid_share.ravel() * pixel.prod(),
            knots=knots.stencils(centres),
        )
        levels.append(level)
        if shape.max() < 2 * fewest_pixels:
            return levels[::-1]

        coarser = np.maximum((shape + 1) // 2, np.minimum(shape, FEWEST_PIXELS_ACROSS))
        further_blur = blur * np.sqrt((shape / coarser) ** 2 - 1)  # the variances of two blurs add up
        shape = coarser


def aligned_mean(level: PyramidLevel, displacements: np.ndarray, mesh: Mesh, threads: int) -> np.ndarray:
    """Return a level's mean image (pixel, variable), aligned by displacements (member, knot, axis)."""

    def aligned(member: int) -> np.ndarray:
        shifts = level.knots.read(displacements[member].T).T
        indices = (level.centres + shifts) / level.pixel - 0.5
        return kernels.read_grid(level.images[member].T.copy(), indices, level.shape, mesh.periodic)

    mean = np.mean(thread_map(aligned, range(len(displacements)), threads), axis=0, dtype=float)
    return np.ascontiguousarray(mean.T, np.float32)


def _blurred(images: np.ndarray, sigma: float | np.ndarray, mesh: Mesh, threads: int) -> np.ndarray:
    modes = ["wrap" if periodic else "nearest" for periodic in mesh.periodic]
    space_axes = range(1, images.ndim - 1)
    blur_group = partial(ndimage.gaussian_filter, sigma=sigma, mode=modes, axes=space_axes)
    groups = [images[piece] for piece in pieces(len(images), images[0].size)]
    return np.concatenate(thread_map(blur_group, groups, threads))


def _resampled(array: np.ndarray, axis: int, count: int) -> np.ndarray:
    """Return an array with `count` pixels along one axis, interpolated linearly."""
    old_count = array.shape[axis]
    if old_count == count:
        return array
    indices = (np.arange(count) + 0.5) * old_count / count - 0.5
    below = indices.astype(int)
    later_axes = [1] * (array.ndim - 1 - axis)
    share = (indices - below).astype(array.dtype).reshape(-1, *later_axes)
    return array.take(below, axis) * (1 - share) + array.take(below + 1, axis, mode="clip") * share
