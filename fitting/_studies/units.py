"""Whether states count individuals or are shares of a population, for demographic stochasticity."""

from typing import NamedTuple

import numpy as np

from fitting._studies.data import StudyData
from fitting._studies.plan import RegionPlan

UNITS = ("individuals", "shares")
_ABOUT_ONE = 1.5


class Units(NamedTuple):
    #: How many individuals a unit of a state stands for; None if that cannot be told.
    size: float | None
    #: Why not; or what was guessed. Empty if the study says it.
    note: str


def units_of(study: StudyData, region: RegionPlan, extended: np.ndarray) -> Units:
    """Unless the study says, states are shares if all of them, or each group's, add up to 1."""
    model, y0 = region.rhs.model, extended[list(region.initial)]
    largest = y0.reshape(len(model.compartments), -1).sum(axis=0).max()
    units = study.units or ("shares" if largest <= _ABOUT_ONE else "individuals")
    size = 1.0
    if units == "shares":
        constants = dict(zip(region.rhs.constants, extended[list(region.numbers)], strict=False))
        if not (size := float(constants.get("N", 0.0))) * y0.sum() > _ABOUT_ONE:
            return Units(
                None,
                f"the initial states add up to {y0.sum():g}, so they count no individuals. Give "
                "them as numbers of people; or, if they are shares, give the population as the "
                "parameter N, which all groups must share.",
            )
    if study.units is not None:
        return Units(size, "")
    taken = "count individuals" if units == "individuals" else f"be shares of N = {size:,.10g}"
    other = UNITS[units == "individuals"]
    return Units(
        size, f'The states were taken to {taken}. If not, set units = "{other}" in [model].'
    )
