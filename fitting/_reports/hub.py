"""A forecast as the hubverse's model output, which forecasting hubs take in."""

import datetime
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fitting._base.errors import InputError
from fitting._base.files import csv_text
from fitting._studies.data import Observation, StudyData
from fitting.cases._intervals import usual_step
from fracjax.models import quoted

if TYPE_CHECKING:
    from fitting._scenarios.forecast import Forecast

_HEADER = ["reference_date", "target", "horizon", "target_end_date", "location"]
_HEADER += ["output_type", "output_type_id", "value"]


@dataclass(frozen=True)
class Hub:
    """What a forecasting hub calls things, for `hub.csv`.

    Attributes:
        location: Its code for the place, such as `US` or `06`. With regions it is each one's name.
        target: Its name for what is forecast, such as `wk inc flu hosp`; or one for each stream, by
            name. By default the data column's.
        reference_date: The date of horizon 0. By default the first report after the data, as
            FluSight has it. A horizon counts reports from there.
    """

    location: str | None = None
    target: str | Mapping[str, str] | None = None
    reference_date: datetime.date | None = None

    def labels(self, study: StudyData) -> dict[str, tuple[str, str]]:
        """Each stream's target and location. Raises an `InputError` if they do not suit it."""
        if not isinstance(study.start, datetime.date):
            raise InputError("hub: a hub takes dates, and this study has none.")
        if self.location is not None and study.regions:
            raise InputError("hub: a study's regions are its locations, so give no other.")
        found = {each.label: self._of(each) for each in study.observations}
        if len({*found.values()}) < len(found):
            raise InputError(
                "hub: two streams would have the same target and location. Leave out the target, "
                "or in Python give one for each stream."
            )
        return found

    def _of(self, stream: Observation) -> tuple[str, str]:
        target = self.target.get(stream.label) if isinstance(self.target, Mapping) else self.target
        own = stream.data.name if stream.region else stream.label
        labels = own if target is None else target, stream.region or self.location or "all"
        if odd := [x for x in labels if isinstance(x, numbers.Number) or not str(x).strip()]:
            raise InputError(f"hub: a location or a target must be text, got {quoted(odd[0])}.")
        return labels


def hub_csv(forecast: "Forecast", hub: Hub) -> str:
    """The baseline's quantiles. A hub takes no column for a scenario."""
    study, streams = forecast.result.study, next(iter(forecast.scenarios.values()))
    labels = hub.labels(study)
    due = [(each, streams[each.label]) for each in study.observations if each.label in streams]
    ahead = [part.times > each.data.times[-1] for each, part in due]
    first = min(part.times[own][0] for (_, part), own in zip(due, ahead, strict=True) if own.any())
    reference = first if hub.reference_date is None else np.datetime64(hub.reference_date, "D")
    rows: list[Any] = []
    for (each, part), own in zip(due, ahead, strict=True):
        (target, location), step = labels[each.label], usual_step(each.data)
        horizons = (part.times - reference).astype(float) / step
        if (horizons[own] % 1).any():
            raise InputError(
                f"hub: the reports of {each.label} must fall whole steps of {step:g} days from the "
                f"reference date, {reference}, but one is due on {part.times[own][0]}."
            )
        # A hub takes no negative count, which noise on a small one can give.
        least = 0 if (each.data.values >= 0).all() else -np.inf
        for k in np.flatnonzero(own):
            named = [reference, target, int(horizons[k]), part.times[k], location, "quantile"]
            rows += [[*named, level, max(x[k], least)] for level, x in part.quantiles.items()]
    return csv_text(_HEADER, rows)
