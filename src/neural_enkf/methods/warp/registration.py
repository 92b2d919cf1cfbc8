"""Find each member's displacement e, such that member(q + e(q)) looks like one template.

e minimises the squared difference from the template, plus a penalty on its gradient and on its component
into a solid. It is found by Gauss-Newton steps on blurred images of the members, from coarse to fine.

1. Each member is registered roughly onto the most central one, starting from its nearest neighbour.
2. Each is registered onto the mean of the aligned members, which has the features that the central one lacks.
3. If the mesh is finer than the images, e is refined on the members themselves, across their fronts.
"""

from contextlib import closing
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from neural_enkf.ensembles.space import kernels
from neural_enkf.ensembles.space.meshes import Mesh, Stencils
from neural_enkf.methods.chains.chain import build_chain
from neural_enkf.methods.chains.tree import Tree
from neural_enkf.methods.warp.displacements import Knots
from neural_enkf.methods.warp.images import (
    PyramidLevel,
    RegularCopies,
    Sampler,
    aligned_mean,
    pyramid,
    regular_copies,
    slopes_agree,
)
from neural_enkf.methods.warp.penalty import warp_penalty
from neural_enkf.methods.warp.refinement import Refinement
from neural_enkf.support.parallel import thread_map


@dataclass(frozen=True)
class Registration:
    """How the displacements are found.

    Attributes:
        most_pixels: The most pixels of the finest image, for one, two and three axes.
        fewest_pixels: The least that the coarsest image has along its longest axis.
        blur: The standard deviation of each image's Gaussian blur, in its pixels.
        slope_tolerance: The members are not warped if the variance of their slopes is at most this share
            of the slopes' mean square.
        stiffness: The weight of the penalty on the displacement's gradient.
        wall_stiffness: The weight of the penalty on its component into a solid.
        damping: That of a Gauss-Newton step, as a share of the stiffness between two knots.
        steps: The Gauss-Newton steps from each start, on each level.
        fine_levels: So many of the finest levels only improve the best displacement so far. The coarser
            ones try every guess afresh, as a blur may have matched the wrong fronts.
        fine_enough: The cells per pixel at which the finest image has shown all, and nothing is refined.
        refinement: Lines the fronts up on the members themselves.
    """

    most_pixels: tuple[int, int, int] = (4096, 64**2, 32**3)
    fewest_pixels: int = 12
    blur: float = 0.8
    slope_tolerance: float = 0.05
    stiffness: float = 0.03
    wall_stiffness: float = 0.1
    damping: float = 1e-3
    steps: int = 4
    fine_levels: int = 2
    fine_enough: float = 1.25
    refinement: Refinement = field(default_factory=Refinement)

    def register(
        self, mesh: Mesh, knots: Knots, sample: Sampler, members: int, threads: int = 1
    ) -> np.ndarray:
        """Return the displacements (member, knot, axis), in cells.

        Args:
            mesh: The members' points.
            knots: The displacements' knots.
            sample: Reads a member.
            members: Their number.
            threads: How many members are registered at once.
        """
        copies = regular_copies(mesh, sample, members, self.most_pixels[mesh.size.size - 1], threads)
        if slopes_agree(copies.images, self.slope_tolerance, threads):
            return np.zeros((members, *knots.places.shape))

        matcher = _ImageMatcher(self, mesh, knots, copies, threads)
        displacements = matcher.onto_central_member()
        displacements = matcher.onto_aligned_mean(displacements)
        finest = matcher.levels[-1]
        if finest.pixel.max() <= self.fine_enough:
            return displacements

        def sample_over_range(member: int, stencils: Stencils) -> np.ndarray:
            return sample(member, stencils) / copies.ranges[:, None]

        template = aligned_mean(finest, displacements, mesh, threads)
        lines = self.refinement.lines_across(template, copies.fluid, mesh)
        penalty = sparse.csr_array(matcher.penalty.matrix)
        return self.refinement.refined(mesh, knots, displacements, lines, sample_over_range, penalty, threads)


class _ImageMatcher:
    """Registers the images of one ensemble. A template is a list with an image for each level."""

    def __init__(
        self, settings: Registration, mesh: Mesh, knots: Knots, copies: RegularCopies, threads: int
    ) -> None:
        self.settings = settings
        self.mesh = mesh
        self.knots = knots
        self.threads = threads
        self.members = len(copies.images)
        self.levels = pyramid(mesh, knots, copies, settings.blur, settings.fewest_pixels, threads)
        self.penalty = warp_penalty(mesh, knots, copies.fluid, settings.stiffness, settings.wall_stiffness)
        self.damping = settings.damping * settings.stiffness * knots.spacing.prod() / knots.spacing.max() ** 2

    def onto_central_member(self) -> np.ndarray:
        """Return rough displacements, for which the finest level is left out unless it is the only one."""
        middle_level = self.levels[len(self.levels) // 2]
        chain = build_chain([middle_level.images.reshape(self.members, -1)])
        central = chain.order[0]
        template = [level.images[central] for level in self.levels[:-1] or self.levels]

        def follow(member: int, parents_displacement: np.ndarray | None) -> np.ndarray:
            at_rest = np.zeros(self.knots.places.shape)
            if parents_displacement is None:
                return at_rest
            return self._match(member, [parents_displacement, at_rest], template)

        with closing(Tree(chain, follow, self.threads)) as tree:
            by_member = {member: tree.result(member) for member in chain.order.tolist()}
        return np.array([by_member[member] for member in range(self.members)])

    def onto_aligned_mean(self, displacements: np.ndarray) -> np.ndarray:
        """Return better displacements, for which the template is the mean that the given ones align."""
        template = [aligned_mean(level, displacements, self.mesh, self.threads) for level in self.levels]
        (typical,) = self.knots.unfolded(np.median(displacements, axis=0, keepdims=True))

        def improve(member: int) -> np.ndarray:
            return self._match(member, [displacements[member], typical], template)

        return np.array(thread_map(improve, range(self.members), self.threads))

    def _match(self, member: int, guesses: list[np.ndarray], template: list[np.ndarray]) -> np.ndarray:
        """Return the best displacement that is found from the guesses, going from coarse to fine."""
        coarse_levels = max(1, len(self.levels) - self.settings.fine_levels)
        starts = guesses
        for index, image in enumerate(template):
            tries = [self._descend(member, start, self.levels[index], image) for start in starts]
            _, best = min(tries, key=lambda cost_and_values: cost_and_values[0])
            next_is_coarse = index + 1 < coarse_levels
            starts = [best, *guesses] if next_is_coarse else [best]
        return best

    def _descend(
        self, member: int, start: np.ndarray, level: PyramidLevel, template_image: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Take the Gauss-Newton steps on one level, and return the cost and the displacement after them."""
        values = start.copy()
        cost = kernels.descend(
            level.images[member],
            template_image,
            level.shape,
            level.pixel,
            self.mesh.periodic,
            level.centres,
            level.importance,
            level.knots.points,
            level.knots.weights,
            self.penalty.matrix,
            self.penalty.first_columns,
            self.knots.cells,
            self.knots.spacing,
            values,
            self.settings.steps,
            self.damping,
        )
        return cost, values
