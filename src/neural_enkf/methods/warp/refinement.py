"""Line the fronts up to a part of a cell, where the registration has seen only a coarse and blurred image.

1. Each member is read along short lines that cross the template's fronts.
2. How far its slopes are shifted along each line is found by correlation, which a front's height does not
   bias.
3. Its displacement is corrected by the smooth change that best explains those shifts.

The lines are as few as the image's pixels on the fronts, so this costs less than one reading of all points.
Lengths are in the cells of the mesh.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import splu

from neural_enkf.ensembles.space import kernels
from neural_enkf.ensembles.space.meshes import Mesh, lattice
from neural_enkf.methods.warp.displacements import Knots
from neural_enkf.methods.warp.images import Sampler
from neural_enkf.support.parallel import pieces, thread_map

TINY = 1e-300  # in a divisor that may be zero


class Lines(NamedTuple):
    """Lines across the template's fronts.

    Attributes:
        middles: Where they cross (line, axis).
        normals: Their directions (line, axis), as unit vectors.
        pixel: The longest side of a pixel of the image in which they were found.
    """

    middles: np.ndarray
    normals: np.ndarray
    pixel: float


@dataclass(frozen=True)
class Refinement:
    """How the fronts are lined up on the members themselves.

    It is done twice. The *reach* is how far a front may be out of line.

    Attributes:
        faintest: The least jump that counts as a front, as a share of the variable's range.
        cells_per_line: In 2D and 3D, a pixel on a front has a line for every so many cells of its side.
        most_lines_per_pixel: It has no more lines than this.
        reach_beyond_pixel: The first reach is one pixel and so many cells.
        last_reach: The second reach, in cells.
        taper_power: The slopes along a line are tapered by this power of a Hann window.
        least_peak: A member has a line's front if its correlation peaks above this share of the median's.
        stiffness: The weight of the correction's penalty, as a share of the lines' pull at a typical knot.
        damping: The weight that holds the correction near zero, as a share of that stiffness.
    """

    faintest: float = 0.02
    cells_per_line: float = 2
    most_lines_per_pixel: int = 3
    reach_beyond_pixel: float = 2
    last_reach: float = 3
    taper_power: float = 0.25
    least_peak: float = 0.3
    stiffness: float = 0.03
    damping: float = 0.03

    def lines_across(self, template: np.ndarray, fluid: np.ndarray, mesh: Mesh) -> Lines:
        """Return lines through the pixels that are steeper than those before and behind them.

        Args:
            template: The template's image (pixel, variable).
            fluid: Whether each pixel is in the fluid, with the image's shape.
            mesh: The members' points.
        """
        shape = np.array(fluid.shape)
        pixel = mesh.size / shape
        image = np.ascontiguousarray(template.reshape(fluid.size, -1).T, np.float32)
        indices = lattice([np.arange(count, dtype=float) for count in shape])

        def read(field: np.ndarray, shift: np.ndarray) -> np.ndarray:
            """Return a field (variable, pixel) at a shift from each pixel's centre."""
            return kernels.read_grid(field, indices + shift / pixel, shape, mesh.periodic)

        # A front's normal is the direction in which all variables together change most.
        steps = np.eye(fluid.ndim) * pixel.max()
        slopes = np.array([read(image, step) - read(image, -step) for step in steps])
        squares, directions = np.linalg.eigh(np.einsum("avp,bvp->pab", slopes, slopes))
        height = np.sqrt(np.abs(squares[None, :, -1]))  # (1, pixel)
        normals = directions[..., -1].astype(float)

        ahead = read(height, pixel.max() * normals)
        behind = read(height, -pixel.max() * normals)
        is_steepest = (height >= np.maximum(ahead, behind)) & (height > self.faintest)
        is_on_front = is_steepest[0] & fluid.ravel()

        repeats = 1
        if fluid.ndim > 1:
            repeats = min(self.most_lines_per_pixel, int(np.ceil(pixel.max() / self.cells_per_line)))
        middles = ((indices + 0.5) * pixel)[is_on_front].repeat(repeats, axis=0)
        normals = normals[is_on_front].repeat(repeats, axis=0)
        if repeats > 1:  # a pixel's lines are scattered along the front, always in the same way
            offsets = np.random.default_rng(0).uniform(-0.5, 0.5, middles.shape) * pixel
            across_front = normals * np.sum(offsets * normals, axis=1, keepdims=True)
            middles = middles + offsets - across_front
        return Lines(middles, normals, pixel.max())

    def refined(
        self,
        mesh: Mesh,
        knots: Knots,
        displacements: np.ndarray,
        lines: Lines,
        sample: Sampler,
        penalty: sparse.sparray,
        threads: int,
    ) -> np.ndarray:
        """Return the corrected displacements (member, knot, axis).

        Args:
            mesh: The members' points.
            knots: The displacements' knots.
            displacements: Those that were found on the images.
            lines: The lines across the template's fronts.
            sample: Reads a member, with each variable over its range.
            penalty: The matrix of the registration's penalty.
            threads: How many threads may work.
        """
        if len(lines.middles) == 0:
            return displacements
        for cells in (lines.pixel + self.reach_beyond_pixel, self.last_reach):
            reach = int(np.ceil(cells))
            slopes = self._slopes_along(lines, reach, mesh, knots, displacements, sample, threads)
            shifts, worth = self._shifts(slopes, reach, threads)
            displacements = self._corrected(displacements, knots, lines, shifts, worth, penalty)
        return displacements

    def _slopes_along(
        self,
        lines: Lines,
        reach: int,
        mesh: Mesh,
        knots: Knots,
        displacements: np.ndarray,
        sample: Sampler,
        threads: int,
    ) -> np.ndarray:
        """Return the aligned members' tapered slopes (member, variable, line, step), a cell apart."""
        count, axes = lines.middles.shape
        steps = np.arange(-2 * reach - 1, 2 * reach + 2)
        places = (lines.middles[:, None] + steps[:, None] * lines.normals[:, None]).reshape(-1, axes)
        starts = lines.middles.repeat(steps.size, axis=0)
        taper = np.hanning(steps.size + 1)[1:-1] ** self.taper_power

        def slopes_of(member: int) -> np.ndarray:
            in_member = places + knots.at(displacements[member], places)
            values = sample(member, mesh.reach(starts, in_member))
            return (np.diff(values.reshape(len(values), count, -1)) * taper).astype(np.float32)

        return np.array(thread_map(slopes_of, range(len(displacements)), threads))

    def _shifts(self, slopes: np.ndarray, reach: int, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the shifts (member, line) from the median member, and each line's worth from 0 to 1."""
        work = pieces(slopes.shape[2], slopes[:, :, 0].size)
        found = thread_map(lambda piece: self._correlate(slopes[:, :, piece], reach), work, threads)
        shifts = np.concatenate([shifts for shifts, _ in found], axis=-1)
        worth = np.concatenate([worth for _, worth in found])
        return shifts, worth

    def _correlate(self, slopes: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
        """Do the work of `_shifts` for some lines, against an ever sharper mean of the shifted members."""
        size = fft.next_fast_len(slopes.shape[-1] + reach + 2, real=True)
        spectra = fft.rfft(slopes, size)
        waves = 2 * np.pi * fft.rfftfreq(size).astype(np.float32)
        lags = np.arange(-reach - 1, reach + 2)
        shifts = np.zeros((len(slopes), slopes.shape[2]), np.float32)

        for blur in (reach / 2, (reach / 2) ** 0.5, 1.0):
            template = np.mean(spectra * np.exp(1j * waves * shifts[:, None, :, None]), axis=0)
            blurred = template.conj() * np.exp(-0.5 * (blur * waves) ** 2)
            correlation = fft.irfft(np.einsum("mvlk,vlk->mlk", spectra, blurred), size)[..., lags]

            best = 1 + correlation[..., 1:-1].argmax(axis=-1, keepdims=True)
            before = np.take_along_axis(correlation, best - 1, axis=-1)[..., 0]
            peak = np.take_along_axis(correlation, best, axis=-1)[..., 0]
            after = np.take_along_axis(correlation, best + 1, axis=-1)[..., 0]

            # A member that lacks the front, or has it out of reach, stays where it is.
            is_in_reach = peak > np.maximum(before, after)
            is_found = is_in_reach & (peak > self.least_peak * np.median(peak, axis=0))
            # The vertex of the parabola through the three gives the part of a cell.
            fraction = (after - before) / np.where(is_found, 4 * peak - 2 * before - 2 * after, 1)
            shifts = np.where(is_found, lags[best[..., 0]] + fraction, 0).astype(np.float32)

        sharpness = np.mean(2 * peak - before - after, axis=0).clip(0)
        worth = sharpness / (sharpness + self.faintest**2)
        return shifts - np.median(shifts, axis=0), worth

    def _corrected(
        self,
        displacements: np.ndarray,
        knots: Knots,
        lines: Lines,
        shifts: np.ndarray,
        worth: np.ndarray,
        penalty: sparse.sparray,
    ) -> np.ndarray:
        """Return the displacements after the corrections that fit the shifts, by weighted least squares."""
        design = _design_matrix(knots, lines)
        pull = design.T @ (worth[:, None] * design)
        typical_pull = np.sum(pull.diagonal() ** 2) / (pull.diagonal().sum() + TINY)
        if not typical_pull:
            return displacements

        identity = sparse.eye_array(penalty.shape[0])
        springs = penalty / np.median(penalty.diagonal()) + self.damping * identity
        system = sparse.csc_array(pull + self.stiffness * typical_pull * springs)
        solutions = splu(system).solve(design.T @ (worth * shifts).T)
        corrections = solutions.T.reshape(displacements.shape)

        # A correction acts in the template's frame, and so before the old displacement.
        composed = []
        for old, correction in zip(displacements, corrections, strict=True):
            composed.append(correction + knots.at(old, knots.places + correction))
        return knots.unfolded(np.array(composed))


def _design_matrix(knots: Knots, lines: Lines) -> sparse.csr_array:
    """Return the matrix that maps a displacement's flattened values to its shift along each line."""
    count, axes = lines.middles.shape
    near, shares = knots.stencils(lines.middles)
    columns = (axes * near[..., None] + np.arange(axes)).ravel()
    rows = np.arange(count).repeat(columns.size // count)
    entries = (shares[..., None] * lines.normals[:, None]).ravel()
    return sparse.csr_array((entries, (rows, columns)), (count, knots.places.size))
