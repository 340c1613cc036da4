"""One flow of a compartment model."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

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
    """

    rate: str | float | Callable[[Mapping[str, Any]], Any]
    source: str | None = None
    target: str | None = None
    new_infection: bool | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.rate, bool) or not (
            isinstance(self.rate, str | int | float) or callable(self.rate)
        ):
            raise TypeError(
                "A flow's `rate` must be an expression, a number or a function, "
                f"got {quoted(self.rate)}."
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
