"""Where dwell times lie in a flat state.

The user's states are followed by the `survivals`, and then by the `outflows`. An outflow is g ∗ f:
a density convolved with the rate at which people enter. A survival is the share of a state's
people whom nothing else has taken since the step began. It divides what enters and multiplies what
leaves, and after each step it is moved into the memory, so that it never underflows.
"""

from typing import Any, NamedTuple

import numpy as np

from fracjax._numerics.arrays import library


class Stays(NamedTuple):
    #: The number of the user's states.
    size: int
    #: For each outflow, the state that it leaves; or −1 if it only delays a signal.
    sources: tuple[int, ...]
    #: The states that lose people in other ways too. Each has a survival.
    thinned: tuple[int, ...]

    @property
    def survivals(self) -> slice:
        return slice(self.size, self.size + len(self.thinned))

    @property
    def outflows(self) -> slice:
        return slice(self.survivals.stop, self.survivals.stop + len(self.sources))

    @property
    def hidden(self) -> int:
        """How many components follow the user's."""
        return len(self.thinned) + len(self.sources)

    @property
    def carry_people(self) -> np.ndarray:
        """Which of all the components are outflows from a state."""
        return np.pad(np.array(self.sources) >= 0, (self.outflows.start, 0))

    @property
    def are_survivals(self) -> np.ndarray:
        return np.repeat([False, True, False], [self.size, len(self.thinned), len(self.sources)])

    def surviving(self, y: Any) -> Any:
        """Each outflow's survival, along the last axis."""
        if not self.thinned:
            return 1.0
        has_one = np.isin(self.sources, self.thinned)
        places = np.searchsorted(self.thinned, self.sources) * has_one
        return library(y).where(has_one, y[..., self.size + places], 1)

    def leaving(self, y: Any) -> Any:
        """The rate of each outflow."""
        return y[..., self.outflows] * self.surviving(y)
