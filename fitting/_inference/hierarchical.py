"""The estimate of a study with a walk or with pooled regions, which is the mixed model's mode.

Such a study has more unknowns than its likelihood alone can settle. So the search, with each walk
flat and each region on its own, gives only a place to start.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fitting._inference.noise.laplace import Mode
from fitting._inference.noise.model import MixedModel
from fitting._inference.noise.tracking import tracked
from fitting._inference.noise.valley import best_mode, settled
from fitting._inference.result import Estimate
from fitting._inference.search.coordinates import WEAK
from fitting._inference.search.descent import LOOSE, Ending, descend
from fitting._inference.search.information import Information
from fitting._inference.search.optimum import Optimum
from fitting._inference.uncertainty.curvature import Curvature
from fitting._inference.uncertainty.draws import Draws
from fitting._inference.uncertainty.estimates import from_draws

NOT_COMPARED = (
    "There is no comparison with order 1 for a study with a walk or with pooled regions. "
    "A walk can mimic memory, so the order says little beside one."
)
_LEFT_OVER = "It fits what the random effects leave over, so it is too small. It sets no interval."


class Hierarchical(NamedTuple):
    optimum: Optimum
    mode: Mode
    #: The mixed model's at the estimate.
    unknowns: np.ndarray

    @classmethod
    def near(cls, searched: Optimum) -> "Hierarchical":
        """Raises a `NoiseError`."""
        objective = searched.objective
        # A search that cannot follow the data may have run a parameter far out.
        x = np.clip(searched.x, objective.start - 2 * WEAK, objective.start + 2 * WEAK)
        model, start = MixedModel(objective, x), None
        if objective.resolved.has_walk:
            given = MixedModel(objective, objective.start)
            start = tracked(given, np.array([given.start, model.start]))
            model = MixedModel(
                objective, objective.coordinates.to_x(given.split(start[None])[0][0])
            )
        mode = best_mode(model, start=start)
        unknowns, converged = settled(mode)
        values = mode.model.study_values(unknowns[None])[0]
        objective = objective.with_values(values)
        problems = objective.problems(1)
        problems.held[:] = ~np.isin(objective.places, list(objective.plan.of_noise))
        points = objective(objective.start[None], problems)
        descent = descend(objective, problems, points, None, LOOSE).take(0)
        ending = np.asarray(Ending.MODE if converged else Ending.NO_MODE)
        descent = descent._replace(ending=ending)
        ends = (float(descent.points.value),)
        optimum = Optimum(objective, descent, ends, ("converged",), searched.evaluations)
        return cls(optimum, mode, unknowns)

    def shape(self, draws: Draws | None) -> Curvature:
        """With the covariance of the draws."""
        objective, x = self.optimum.objective, self.optimum.x
        root = np.zeros((len(x), 0))
        if draws is not None and len(x):
            drawn = objective.coordinates.to_x(draws.values)
            sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(drawn.T)))
            root = (axes * np.sqrt(abs(sizes)))[:, sizes > 1e-14 * sizes.max()]
            root[np.ptp(drawn, axis=0) == 0] = 0
        information = Information.of(objective, self.optimum.descent.linearised)
        nowhere, flat = np.zeros(len(x), bool), np.zeros((0, len(x)))
        return Curvature(root, 0 * x, flat, [], nowhere, information, True)

    @property
    def effective_parameters(self) -> float:
        """For AIC, an effect counts as the share of its prior variance that the data remove."""
        model, count = self.mode.model, len(self.optimum.x)
        variances = self.mode.covariances(range(model.demographic.start))[-1].diagonal()
        for variance, columns in zip(model.varying.variances, model.variance_columns, strict=True):
            count += np.sum(1 - variances[columns] / self.mode.sds[columns] ** 2)
            count += 1 - len(variance.pooled) if variance.pooled else 0
        return float(count)

    def amended(
        self,
        parameters: Mapping[str, Estimate],
        derived: Mapping[str, Estimate],
        draws: Draws | None,
    ) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
        """With the effects' sds and the common values; and no interval for a likelihood's scale."""
        objective, model = self.optimum.objective, self.mode.model
        parameters, names = dict(parameters), [each.name for each in objective.resolved.parameters]
        for place in objective.plan.of_noise & {*objective.places}:
            parameters[names[place]] = Estimate(
                parameters[names[place]].estimate, reason=_LEFT_OVER
            )
        values = objective.all_values(self.optimum.values)
        found = {
            name: np.exp(self.unknowns[len(model.free) + column])
            for name, (column, _) in model.varying.common.items()
        }
        found |= {names[x.sd]: values[x.sd] for x in model.varying.variances if x.estimated}
        own = {name: Estimate(float(value)) for name, value in found.items()}
        if draws is not None and draws.noise is not None:
            for name, drawn in ((name, draws.noise.effects[name]) for name in own):
                spread = dataclasses.replace(own[name], stderr=float(drawn.std(ddof=1)))
                own[name] = from_draws(spread, drawn, draws.method)
        return parameters, own | {k: x for k, x in derived.items() if not k.endswith(".phi")}
