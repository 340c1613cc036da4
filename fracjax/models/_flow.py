"""One flow of a compartment model."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from fracjax.models._dwell import Dwell, as_dwell, as_written
from fracjax.models._names import quoted


@dataclasses.dataclass(frozen=True)
class Flow:
    """A transfer from the state `source` to the state `target`.

    Attributes:
        rate: The amount per unit time: the text of an `Expression` over states, parameters and
            `t`, or a function of one mapping that holds them all by name.
        source: The state that loses it; None for a flow from outside.
        target: The state that gains it; None for a flow to outside.
        new_infection: Whether it counts as new infection in R0; None leaves that to be inferred.
        dwell: In place of a rate, how long after entering `source` each person is moved: a `Dwell`,
            or a mapping of its arguments. The flow's name can then stand in other flows' rates.
        share: With a `dwell`, the share of those entering `source` who take this way out.
    """

    rate: str | float | Callable[[Mapping[str, Any]], Any] | None = None
    source: str | None = None
    target: str | None = None
    new_infection: bool | None = dataclasses.field(default=None, kw_only=True)
    dwell: Dwell | None = dataclasses.field(default=None, kw_only=True)
    share: float | str | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.dwell is not None:
            if self.rate is not None:
                raise ValueError("A flow has a `rate` or a `dwell`, and not both.")
            if self.source is None:
                raise ValueError("A flow with a `dwell` needs a source, in which people wait.")
            share = None if self.share is None else as_written(self.share, "share")
            vars(self).update(dwell=as_dwell(self.dwell), share=share)
        elif self.share is not None:
            raise ValueError("Only a flow with a `dwell` has a `share`. Multiply the rate instead.")
        elif isinstance(self.rate, bool) or not (
            isinstance(self.rate, str | int | float) or callable(self.rate)
        ):
            raise TypeError(
                "A flow's `rate` must be an expression, a number or a function, "
                f"got {quoted(self.rate)}." + " Or give it a `dwell`." * (self.rate is None)
            )
        for end in (self.source, self.target):
            if not isinstance(end, str | None):
                raise TypeError(f"A flow's source and target must name states, got {quoted(end)}.")
        if self.source is None and self.target is None:
            raise ValueError("A flow needs a source, a target or both.")
        if self.source == self.target:
            raise ValueError(f"A flow cannot lead from {quoted(self.source)} to itself.")
        if not isinstance(self.new_infection, bool | None):
            raise TypeError(
                f"`new_infection` must be True, False or None, got {quoted(self.new_infection)}."
            )

    def __str__(self) -> str:
        """Its rate, or its dwell time and its share."""
        if self.dwell is None:
            return str(self.rate)
        return f"after {self.dwell}" + f", share {self.share}" * (self.share is not None)
