"""The unknowns of the mixed model, their priors, and the data that they lead one to expect."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fitting._inference.noise.varying import Varying
from fitting._inference.search.coordinates import WEAK
from fitting._inference.search.objective import Objective
from fitting._prediction import effects
from fitting._prediction.ensemble import predict_rows
from fitting._prediction.errors import Series
from fitting._prediction.flows import expected_events, is_running_total
from fitting._prediction.predictor import Prediction
from fitting._prediction.schedule import Schedule
from fitting._studies.data import Prior
from fitting._studies.plan import with_formulas
from fitting._studies.units import units_of
from fitting.cases._intervals import usual_step

# Unless the study sets one. It halves the cost of a draw, and is far below the noise in real data.
_RTOL = 1e-6
# Normal scores are cut off here, where a probability is about to underflow.
_FURTHEST_SCORE = 35.0


class Effect(NamedTuple):
    """An unknown effect with a normal prior: in one region or, if that is None, in all alike."""

    place: int
    region: int | None = None
    sd: float = 1.0
    mean: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf


class MixedModel:
    """A study with demographic noise, and with any further effects.

    Its unknowns are the fitted parameters in x, less those of the likelihood's own noise and those
    that are pooled; then the `varying` ones; then the further effects; then the demographic ones.
    A walk takes the place of demographic noise, from which the data could not tell it.

    Attributes:
        free: The places in x of the first unknowns.
        accuracy: The relative error of a solve.
        forms: For each stream, the forms that its errors may take.
    """

    def __init__(self, objective: Objective, x: np.ndarray, further: Sequence[Effect] = ()):
        """Weak priors are centred on `x`."""
        self.objective, self.x, plan = objective, x, objective.plan
        pooled = [place for each in objective.resolved.variances for place in each.pooled]
        self.free = np.flatnonzero(~np.isin(objective.places, [*plan.of_noise, *pooled]))
        self.last = max(times[-1] for times in objective.times)
        values = objective.all_values(objective.coordinates.to_values(x))
        changing = effects.changing_parameter(objective.resolved)
        self.varying, self._perturbed = Varying(objective, values), not objective.resolved.has_walk
        self.plan = effects.perturbed_plan(plan, len(values), changing) if self._perturbed else plan
        self.accuracy = objective.accuracy
        # A walk's steps compound, and so would the errors in their differences.
        if plan.rtol is None and plan.method in (None, "radau") and self._perturbed:
            self.plan, self.accuracy = self.plan._replace(rtol=_RTOL), _RTOL
        count, extended = effects.effect_count(objective.study.model), self._extended(values)
        self._shape = len(plan.regions), count
        self._individuals = {
            index: size
            for index, region in enumerate(plan.regions)
            if count > effects.DEMOGRAPHIC.start
            and self._perturbed
            and (size := units_of(objective.study, region, extended).size)
        }
        places = range(count)[effects.DEMOGRAPHIC]
        self.effects = [*further, *(Effect(k, r) for r in self._individuals for k in places)]
        first, coordinates = len(self.free), objective.coordinates
        self._first_effect = first + len(self.varying)
        self.demographic = slice(self._first_effect + len(further), None)
        self.variance_columns = [
            slice(first + x.start, first + x.stop) for x in self.varying.columns
        ]
        unbounded = np.full(len(self.varying), np.inf)
        self.means, self.sds, self.lower, self.upper = (
            np.concatenate(
                [own[self.free], varying, [getattr(each, field) for each in self.effects]]
            )
            for field, (own, varying) in {
                "mean": (x, self.varying.means),
                "sd": (np.full(len(x), WEAK), self.varying.sds),
                "lower": (coordinates.lower, -unbounded),
                "upper": (coordinates.upper, unbounded),
            }.items()
        )
        self.start = self.means.copy()
        self.start[first : self._first_effect] = self.varying.start
        self.forms = []
        streams = zip(objective.study.observations, objective.times, plan.streams, strict=True)
        for each, times, stream in streams:
            scale = (
                0.0
                if plan.sources([stream.scale]) & {*objective.places}
                else extended[stream.scale]
            )
            forms = Series.forms(each, times, is_running_total(plan, stream, values), scale)
            # Errors that outlasted a walk's knots could not be told from it.
            longest = self.varying.spacing / usual_step(each.data)
            self.forms.append([series._replace(longest=longest) for series in forms])

    @property
    def initial_rates(self) -> np.ndarray:
        """Marks the unknowns that set where the walks begin."""
        found = np.zeros(len(self.start))
        found[: len(self.free)] = [
            self.objective.parameters[place].key.endswith(".walk") for place in self.free
        ]
        walking = {each.name for each in self.varying.variances if each.walks}
        for name, (column, _) in self.varying.common.items():
            found[len(self.free) + column] = name in walking
        return found

    def _extended(self, values: np.ndarray) -> np.ndarray:
        return with_formulas(self.objective.plan.formulas, values)

    def study_values(self, rows: np.ndarray) -> np.ndarray:
        """Rows of unknowns as all the numbers of the study."""
        objective, x = self.objective, np.tile(self.x, (len(rows), 1))
        x[:, self.free] = rows[:, : len(self.free)]
        values = objective.all_values(objective.coordinates.to_values(x))
        for variance, columns in zip(self.varying.variances, self.variance_columns, strict=True):
            values[:, variance.sd] = self.sds[columns.start]
        return self.varying.applied(values, rows[:, len(self.free) : self._first_effect])

    def split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of unknowns as fitted values, and as effects by row, region and place."""
        return self.study_values(rows)[:, self.objective.places], self._effects(rows)

    def _effects(self, rows: np.ndarray) -> np.ndarray:
        found = np.zeros((len(rows), *self._shape))
        for column, effect in zip(rows.T[self._first_effect :], self.effects, strict=True):
            regions = slice(None) if effect.region is None else [effect.region]
            found[:, regions, effect.place] = column[:, None]
        return found

    def values(self, rows: np.ndarray) -> np.ndarray:
        """As `plan` takes them."""
        if not self._perturbed:
            return self.study_values(rows)
        given = self.study_values(rows), self._effects(rows), self.last
        return effects.with_effects(self.objective.plan, *given)

    def solve(self, rows: np.ndarray, schedule: Schedule | None = None) -> Prediction:
        """Read at the data alone, unless a schedule is given."""
        schedule = schedule or self.objective.grid.data_only
        return predict_rows(self.plan, schedule, self.values(rows))

    def at_data(self, prediction: Prediction) -> np.ndarray:
        """All the streams in turn, for each row. NaN where the solve failed."""
        expected = np.hstack(self.objective.at_data(prediction.expected))
        solved = (prediction.status == 0) & np.isfinite(expected).all(axis=1)
        return np.where(solved[:, None], expected, np.nan)

    def expected(self, rows: np.ndarray) -> np.ndarray:
        return self.at_data(self.solve(rows))

    def jacobians(self, rows: np.ndarray, chosen: slice | np.ndarray = slice(None)) -> Any:
        """By row, datum and chosen unknown. A solve that fails gives no slope.

        Regions do not touch each other, so their own unknowns are differenced together.
        """
        objective, columns = self.objective, np.arange(rows.shape[1])[chosen]
        moves, colours = (field[self.free] for field in objective.sparsity)
        places = range(len(self.plan.regions))
        moves = np.array(
            [*moves, *self.varying.moves]
            + [[effect.region in (None, place) for place in places] for effect in self.effects]
        ).reshape(-1, len(places))
        keys = [*colours, *self.varying.keys, *(-1 - effect.place for effect in self.effects)]
        numbered: dict[Any, int] = {}
        groups = np.array([numbered.setdefault(keys[k], len(numbered)) for k in columns], int)
        step = np.sqrt(self.accuracy) / 10
        steps = np.where(rows + step > self.upper, -step, step)[:, columns]
        # The first is not moved. A solve that was read at other times would differ by its error.
        moved = np.repeat(rows[:, None], len(numbered) + 1, axis=1)
        moved[:, groups + 1, columns] += steps
        there = self.expected(np.concatenate(moved)).reshape(*moved.shape[:2], -1)
        slopes = np.nan_to_num((there[:, groups + 1] - there[:, :1]) / steps[..., None]).mT
        regions = np.repeat([s.region for s in self.plan.streams], list(map(len, objective.times)))
        return slopes * moves[columns][:, regions].T

    def prior_sds(self, unknowns: np.ndarray, states: np.ndarray) -> np.ndarray:
        """A demographic effect's variance is 1 / (1 + the events that its window expects)."""
        extended, sds = self._extended(self.values(unknowns[None])[0]), self.sds.copy()
        times = self.objective.grid.times
        events = [
            size * expected_events(self.plan, index, extended, times, states[index], self.last)
            for index, size in self._individuals.items()
        ]
        sds[self.demographic] = 1 / np.sqrt(1 + np.ravel(events))
        return sds

    def scores(self, rows: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns on scales where their priors are standard normal, and the slopes of that."""
        found, slopes = (rows - self.means) / sds, np.ones_like(rows) / sds
        priors = [self.objective.parameters[place].prior for place in self.free]
        priors += [None] * len(self.varying)
        for column, prior in self.varying.common.values():
            priors[len(self.free) + column] = prior
        if any(priors):
            ahead, behind = (self._natural(rows + step) for step in (1e-5, -1e-5))
            for column, prior in enumerate(priors):
                if prior is not None:
                    high, low = (_normal_scores(prior, x[:, column]) for x in (ahead, behind))
                    found[:, column] = (high + low) / 2
                    slopes[:, column] = np.maximum((high - low) / 2e-5, 1e-3)
        return found, slopes

    def _natural(self, rows: np.ndarray) -> np.ndarray:
        """The first unknowns in their own units."""
        varying = rows[:, len(self.free) : self._first_effect]
        return np.hstack([self.split(rows)[0][:, self.free], np.exp(varying)])


def _normal_scores(prior: Prior, values: np.ndarray) -> np.ndarray:
    """Φ⁻¹ of the prior's distribution function, each tail from its own side."""
    mean, sd = prior.mean, prior.sd or prior.mean
    if prior.distribution == "normal":
        return (values - mean) / sd
    if prior.distribution == "lognormal":
        variance = np.log1p((sd / mean) ** 2)
        return (np.log(np.maximum(values, 1e-300) / mean) + variance / 2) / np.sqrt(variance)
    if prior.distribution == "beta":
        a, b = (mean * (1 - mean) / sd**2 - 1) * np.array([mean, 1 - mean])
        values = np.clip(values, 0, 1)
        below, above = special.betainc(a, b, values), special.betainc(b, a, 1 - values)
    else:
        arguments = (mean / sd) ** 2, np.maximum(values, 0) * mean / sd**2
        below, above = special.gammainc(*arguments), special.gammaincc(*arguments)
    scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    return np.clip(scores, -_FURTHEST_SCORE, _FURTHEST_SCORE)
