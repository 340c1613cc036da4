"""Which regions each parameter moves. Those that move none in common are differenced together.

This is Curtis, Powell and Reid's method (1974), so a Jacobian of many regions costs no more solves
of each than a Jacobian of one.
"""

from typing import NamedTuple

import numpy as np

from fitting._studies.resolution import ResolvedStudy


class Sparsity(NamedTuple):
    """With a row for each fitted parameter."""

    #: A column for each region.
    moves: np.ndarray
    #: Those of one colour are moved together.
    colours: np.ndarray

    @classmethod
    def of(cls, resolved: ResolvedStudy) -> "Sparsity":
        plan, moves = (
            resolved.plan,
            np.zeros((len(resolved.parameters), len(resolved.plan.regions)), bool),
        )
        for index, region in enumerate(plan.regions):
            moves[list(plan.sources(region.refs)), index] = True
        if plan.start is not None:
            moves[plan.start] = True
        for stream in plan.streams:
            moves[list(plan.sources(stream.refs)), stream.region] = True
        for above, below, *_ in resolved.ratios:
            moves[below] |= moves[above]
        moves, colours = moves[resolved.fitted], []
        taken: list[np.ndarray] = []
        for own in moves:
            colour = next((k for k, used in enumerate(taken) if not (used & own).any()), len(taken))
            taken[colour : colour + 1] = [own | taken[colour] if colour < len(taken) else own]
            colours.append(colour)
        return cls(moves, np.array(colours, int))
