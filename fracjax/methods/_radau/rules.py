"""What a solve fixes at compile time."""

from typing import NamedTuple

from fracjax.methods._base import Settings


class Rules(NamedTuple):
    settings: Settings
    bandwidth: int | None
    #: ln(span × the fastest mode's rate)
    reach: float
    #: How many steps of the mesh to return.
    recorded: int = 0
    #: Whether a step can end where a switch or a differentiated break puts it.
    cuts: bool = False
    #: How many steps are kept for the lags to read: a power of 2.
    past_steps: int = 0
    #: Whether the caller has asked for a `resolution`.
    refined: bool = False
