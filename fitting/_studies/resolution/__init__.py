"""From a study to its slots and its plan, with every name resolved and checked."""

from typing import NamedTuple

import numpy as np

from fitting._clock import origin
from fitting._layout.ledger import Ledger
from fitting._layout.operators import operator_parameters
from fitting._layout.regions import RegionReader
from fitting._layout.streams import read_stream
from fitting._plan import Plan, Ref, StreamPlan, with_formulas
from fitting._slots import RANGES, Slot
from fitting._study import Region, Study

__all__ = ["Layout", "lay_out", "operator_parameters", "used_names"]


class Layout(NamedTuple):
    """A study's numbers, and the structure that they fill."""

    slots: tuple[Slot, ...]
    plan: Plan
    #: Each piecewise rate's key, and its breaks.
    ascending: tuple[tuple[str, tuple[Ref, ...]], ...]

    @property
    def values(self) -> np.ndarray:
        """The fixed values and the starts."""
        return np.array([slot.value for slot in self.slots])

    @property
    def fitted(self) -> np.ndarray:
        """The places of the fitted slots."""
        return np.flatnonzero([slot.fitted for slot in self.slots])

    @property
    def operator_moves(self) -> bool:
        """Whether the operator may depend on what is fitted."""
        groups = [refs for region in self.plan.regions for _, refs in region.operator]
        return any(ref < 0 or self.slots[ref].fitted for refs in groups for ref in refs)


def lay_out(study: Study) -> Layout:
    """Read a study's parameters. Raises a `StudyError` at the first mistake."""
    ledger, regions, streams = _read(study)
    region_plans = tuple(region.plan() for region in regions)
    for region in regions:
        region.check_all_used()
    plan = Plan(
        tuple(ledger.formulas),
        region_plans,
        tuple(streams),
        study.operator,
        ledger.weight,
        origin(study.start),
        study.method,
        tuple(sorted(study.method_options.items())),
        study.rtol,
    )
    ascending = {(key, tuple(refs)): None for r in regions for key, refs in r.scope.ascending}
    layout = Layout(tuple(ledger.slots), plan, tuple(ascending))
    extended = with_formulas(ledger.formulas, layout.values)
    for number, (key, kind) in enumerate(ledger.formula_checks):
        RANGES[kind].check(key, extended[~number])
    for region in regions:
        region.check_values(extended)
    return layout


def used_names(study: Study) -> set[str]:
    """The parameters that the model, the operator or an expression uses."""
    return _read(study)[0].used


def _read(study: Study) -> tuple[Ledger, list[RegionReader], list[StreamPlan]]:
    ledger = Ledger(study, operator_parameters(study))
    given = study.regions or {"": Region()}
    regions = [RegionReader(ledger, name, region) for name, region in given.items()]
    places = {name: place for place, name in enumerate(given)}
    streams = []
    for index, observation in enumerate(study.observations):
        place = places[observation.region or ""]
        streams.append(read_stream(regions[place], f"observe[{index + 1}]", observation, place))
    return ledger, regions, streams
