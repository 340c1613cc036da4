"""The mixed model's unknowns for walks and for pooled regions, each with its own normal prior.

A walk's unknowns are its steps. Those of a pooled parameter are the logarithm of its common value,
and each region's departure from that.
"""

import numpy as np

from fitting._inference.search.coordinates import WEAK
from fitting._inference.search.objective import Objective
from fitting._studies.data import Prior

# A region's own estimate may be wild, so it starts no further than this from the others.
_FURTHEST_START = 1.0


class Varying:
    """Its arrays have an entry for each unknown.

    Attributes:
        columns: For each of the study's variances, the unknowns whose sd it is.
        common: For each pooled parameter, the unknown of its common value and any prior on that.
        keys: Unknowns with one key move different regions.
        moves: Which regions (columns) each moves.
        times: When each begins to act; −inf if it always does.
        spacing: The least time between two knots; infinite without a walk.
    """

    def __init__(self, objective: Objective, values: np.ndarray):
        self.variances, plan = objective.resolved.variances, objective.plan
        self._parameters = objective.resolved.parameters
        readers = [plan.sources(region.refs) for region in plan.regions]
        for stream in plan.streams:
            readers[stream.region] |= plan.sources(stream.refs)
        rows: list[tuple[float, float, float, tuple, list[bool]]] = []
        self.columns: list[slice] = []
        self.common: dict[str, tuple[int, Prior | None]] = {}
        for number, variance in enumerate(self.variances):
            if variance.pooled:
                logs = np.log(np.maximum(values[list(variance.pooled)], 1e-300))
                centre = np.median(logs)
                self.common[variance.name] = len(rows), self._parameters[variance.pooled[0]].prior
                moved = [bool(own & {*variance.pooled}) for own in readers]
                rows.append((centre, centre, WEAK, (number, "common"), moved))
                starts = np.clip(logs - centre, -_FURTHEST_START, _FURTHEST_START)
                own = [(x, place, 0) for x, place in zip(starts, variance.pooled, strict=True)]
            else:
                own = [(0.0, w.knots[k], k) for w in variance.walks for k in range(1, w.seen)]
            self.columns.append(slice(len(rows), len(rows) + len(own)))
            rows += [
                (start, 0.0, values[variance.sd], (number, k), [place in x for x in readers])
                for start, place, k in own
            ]
        self.start, self.means, self.sds = (np.array([row[k] for row in rows]) for k in range(3))
        self.times, self.spacing = np.full(len(rows), -np.inf), np.inf
        for variance, columns in zip(self.variances, self.columns, strict=True):
            if variance.walks:
                self.times[columns] = np.concatenate([walk.times for walk in variance.walks])
                self.spacing = min(self.spacing, variance.walks[0].rule.every)
        self.keys = [row[3] for row in rows]
        self.moves = np.array([row[4] for row in rows], bool).reshape(len(rows), len(readers))

    def __len__(self) -> int:
        return len(self.keys)

    def applied(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Rows of a study's values, with what these rows of unknowns make of them."""
        for variance, columns in zip(self.variances, self.columns, strict=True):
            if variance.pooled:
                logs = rows[:, [self.common[variance.name][0]]] + rows[:, columns]
                *_, lower, upper, _ = self._parameters[variance.pooled[0]]
                values[:, list(variance.pooled)] = np.clip(np.exp(logs), lower, upper)
                continue
            parts = np.split(rows[:, columns], len(variance.walks), axis=1)
            for walk, steps in zip(variance.walks, parts, strict=True):
                spare = len(walk.knots) - walk.seen
                values[:, list(walk.knots)] = np.pad(steps, ((0, 0), (1, spare))).cumsum(axis=1)
        return values
