"""What a size-free reconstruction does between its networks. A run saves it in ``config.json``."""

import dataclasses

import jax
import numpy as np


@dataclasses.dataclass(frozen=True, kw_only=True)
class TotalVariation:
    """One solve with a total variation penalty.

    Attributes:
        weight: Of the penalty, times the deviation that the data leave in a pixel.
        iterations: Of ADMM.
        edge: The penalty is halved where the image so far has this slope, so that an edge which
            the data see badly does not shrink. None penalises all slopes alike.
    """

    weight: float
    iterations: int
    edge: float | None = None

    @property
    def numbers(self) -> np.ndarray:
        """The weight, the edge and the iterations, as one argument of a program."""
        return np.array([self.weight, self.edge or np.inf, self.iterations], np.float32)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConeSolves:
    """What a cone beam does otherwise.

    Attributes:
        roughness: Weighs the slopes in the smooth solve that it starts from.
        size: Weighs the values there.
        iterations: Of conjugate gradients there.
        grazing: Times the roughness of the data's edges, this counts as further noise.
        effort: The factor on a round's iterations, as the preconditioner knows only single slices.
    """

    roughness: float = 0.2
    size: float = 0.002
    iterations: int = 24
    grazing: float = 1.2
    effort: int = 2


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """The networks are trained under one schedule, and suit no other as well.

    Values and slopes are in units of the object's typical value.

    Attributes:
        start: Gives the first image, and the typical value.
        coarse: Comes before each round of the coarse network.
        wedge: Takes the place of ``coarse`` under a missing wedge, and also begins the next level.
        wedge_decay: The factor on its weight for each halving, which averages noise away.
        final: Ends a reconstruction under a wedge, where the networks leave data unexplained.
        final_kept: The share of the networks' answer that ``final`` leaves as it is. It keeps the
            texture that total variation would flatten.
        final_in_a_volume: Its iterations for a slice that has neighbours.
        least_wedge: A gap is a wedge if it hides this share of the directions on a coarse grid.
        complete: Data are complete on a grid if they hide a smaller share of its finest detail.
        complete_coarse_rounds: The coarse network's rounds on a grid on which they are.
        complete_rounds: The same on the image's own grid, for a slice that has neighbours.
        roughness: Weighs the slopes in the fine network's linear solves, times a pixel's noise.
        size: Weighs the values there, as a share of ``roughness``.
        first_iterations: Of conjugate gradients in a level's first linear solve.
        later_iterations: Of conjugate gradients in its other ones.
        start_error: What a grid of pixels cannot model, as a path through so many pixels, in the
            first solve. It counts as further noise.
        binned_error: The same on a grid that is coarser than the image's.
        finest_error: The same on the image's own grid.
    """

    start: TotalVariation = TotalVariation(weight=0.7, iterations=10)
    coarse: TotalVariation = TotalVariation(weight=0.3, iterations=10)
    wedge: TotalVariation = TotalVariation(weight=1.0, iterations=30, edge=0.15)
    wedge_decay: float = 0.6
    final: TotalVariation = TotalVariation(weight=1.5, iterations=40, edge=2.0)
    final_kept: float = 0.8
    final_in_a_volume: int = 20
    least_wedge: float = 0.05
    complete: float = 0.02
    complete_coarse_rounds: int = 1
    complete_rounds: int = 2
    roughness: float = 7.0
    size: float = 0.004
    first_iterations: int = 5
    later_iterations: int = 4
    start_error: float = 0.25
    binned_error: float = 0.5
    finest_error: float = 0.1
    cone: ConeSolves = ConeSolves()
