"""Random effects that a study asks for: walks in its rates, and parameters that regions pool."""

import datetime
import functools
import math
from typing import Any, NamedTuple

from fitting._studies.checks import as_number
from fitting._studies.data import StudyData, StudyError, Walk
from fitting._studies.parameters import RANGES, Parameter
from fitting._studies.plan import LogWalk, Ref
from fitting._studies.reporting import last_time

MAX_KNOTS = 1_000
# Knots come in multiples of this, so that one more week of data seldom compiles anew.
_KNOTS_AT_ONCE = 16
# Where the search for an sd begins. These are also the means of their exponential priors.
_USUAL_STEP, _USUAL_SCATTER = 0.2, 0.5
# In days. Epidemic growth is seldom kept up for longer: see docs/transmission.md.
_HALF_LIFE = 4.0


class WalkPlaces(NamedTuple):
    """Where one walk's numbers lie among a study's values."""

    #: The logarithms at the knots, of which the first `seen` bear on the data.
    knots: tuple[int, ...]
    seen: int
    #: The change in the logarithm to which a forecast tends, and the time from which it does.
    target: int
    since: int
    rule: LogWalk

    @property
    def refs(self) -> list[int]:
        return [*self.knots, self.target, self.since]

    @property
    def times(self) -> list[float]:
        """When the step to each knot that is seen begins to act."""
        return [self.rule.origin + (k - 3) * self.rule.every for k in range(1, self.seen)]


class Variance(NamedTuple):
    """Effects that share one standard deviation: the steps of a rate, or its regions' values."""

    name: str
    sd: int
    estimated: bool
    #: One for each region, if the rate is local.
    walks: tuple[WalkPlaces, ...] = ()
    pooled: tuple[int, ...] = ()

    @property
    def usual_sd(self) -> float:
        return _USUAL_SCATTER if self.pooled else _USUAL_STEP


class EffectTable:
    """Collects them as a `ParameterTable` is filled. `add` gives a number its place there."""

    def __init__(self, study: StudyData, add: Any, earliest: float, until: float | None):
        self.study, self.add, self.earliest = study, add, earliest
        self.span = last_time(study) - earliest if study.observations else None
        self.reach = max(self.span or 0, (until or earliest) - earliest)
        self.variances: dict[str, Variance] = {}

    def walk(self, name: str, key: str, shared_name: str, given: Walk, first: Ref) -> tuple:
        """The rule's maker and its references. Walks of one `shared_name` share their sd."""
        every = self._spacing(f"{key}.every", given.every)
        dated = isinstance(self.study.start, datetime.date)
        half_life = max(_HALF_LIFE * dated, every / 2)
        if given.half_life is not None:
            half_life = given.half_life
            if half_life != math.inf:
                RANGES["positive"].check(
                    f"{key}.half_life", as_number(f"{key}.half_life", half_life)
                )
        # A cubic piece reads four knots.
        seen, needed = (math.ceil(x / every - 1e-9) + 3 for x in (self.span or 0, self.reach))
        if needed > 2 * MAX_KNOTS:
            raise StudyError(f"{key}: would need over {2 * MAX_KNOTS:,} knots to reach that far.")
        count = _KNOTS_AT_ONCE * math.ceil((max(needed, seen + 5)) / _KNOTS_AT_ONCE)
        names = [*(f"walk[{k}]" for k in range(count)), "walk.target", "walk.since"]
        *knots, target, since = (self.add(f"{name}.{x}", key, "effect", 0.0, None) for x in names)
        fixed = count, self.earliest, every, half_life
        places = WalkPlaces(tuple(knots), seen, target, since, LogWalk(0, *fixed))
        sd = _USUAL_STEP if given.sd is None else as_number(f"{key}.sd", given.sd)
        RANGES["positive"].check(f"{key}.sd", sd)
        known = self.variances.get(shared_name)
        place = self.add(f"{shared_name}.sd", f"{key}.sd", "effect", sd, None)
        walks = dict.fromkeys([*(known.walks if known else ()), places])
        self.variances[shared_name] = Variance(shared_name, place, given.sd is None, tuple(walks))
        return functools.partial(_rule, fixed), [first, *places.refs]

    def _spacing(self, key: str, given: Any) -> float:
        RANGES["positive"].check(key, every := as_number(key, given))
        if self.span is not None and not self.span / MAX_KNOTS <= every <= self.span:
            raise StudyError(
                f"{key}: knots {every:g} apart do not fit the data, which end {self.span:g} after "
                f"the start. Give from {self.span / MAX_KNOTS:.3g} to {self.span:g}, such as the "
                "time between two reports."
            )
        return every

    def pool(self, name: str, places: dict[str, Ref], parameters: list[Parameter]) -> None:
        key = f"parameters.{name}"
        members = [places.get(f"{region}.{name}") for region in self.study.regions]
        own = [k for k in members if k is not None and parameters[k].key in (key, f"{key}.walk")]
        if len(own) < 2 or not all(parameters[k].fitted for k in own):
            raise StudyError(
                f"model.pooled: {name} must be fitted under [parameters], as by {name} = "
                "{ start = 1 }, for at least two regions that do not set their own."
            )
        if any(parameters[k].lower < 0 or parameters[k].kind == "time" for k in own):
            raise StudyError(
                f"model.pooled: {name} is pooled on a log scale, so it must be a positive number. "
                "Give it a positive `start`, and no `min` below 0."
            )
        label = f"{name}.scatter" if name in self.variances else f"{name}.sd"
        sd = self.add(label, "model.pooled", "effect", _USUAL_SCATTER, None)
        self.variances[label] = Variance(name, sd, True, pooled=tuple(own))


def _rule(fixed: tuple, offset: int) -> LogWalk:
    return LogWalk(offset, *fixed)
