"""A normal law within bounds: its best point, and the ends of its profile intervals."""

from typing import NamedTuple

import numpy as np

from fitting._inference.search.optimum import Z95

_MOST_CHANGES = 100
_BISECTIONS = 14


class Quadratic(NamedTuple):
    """The deviance (z − centre)ᵀ covariance⁻¹ (z − centre), for z from `lower` to `upper`."""

    centre: np.ndarray
    covariance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def best(self, pull: np.ndarray | float = 0.0) -> tuple[np.ndarray, float]:
        """The point that minimises half the deviance less pull · z, and its deviance."""
        pull = np.broadcast_to(pull, self.centre.shape)
        free = self.centre + self.covariance @ pull
        sides, z, force = np.zeros(len(free)), free, pull
        errors = np.sqrt(self.covariance.diagonal())
        for _ in range(_MOST_CHANGES):
            # Release a bound that pulls outwards, or else take on the one most overstepped.
            outwards = sides * (force - pull) * errors * (self.lower < self.upper)
            beyond = np.maximum(z - self.upper, self.lower - z) / errors * (sides == 0)
            if outwards.max(initial=0) > 1e-9:
                sides[outwards.argmax()] = 0
            elif beyond.max(initial=0) > 1e-9:
                worst = beyond.argmax()
                sides[worst] = np.sign(z[worst] - self.lower[worst])
            else:
                break
            held, force = np.flatnonzero(sides), pull.copy()
            gaps = np.where(sides > 0, self.upper, self.lower)[held] - free[held]
            force[held] += np.linalg.solve(self.covariance[np.ix_(held, held)], gaps)
            z = self.centre + self.covariance @ force
        return np.clip(z, self.lower, self.upper), float(force @ self.covariance @ force)

    def end(self, slopes: np.ndarray) -> np.ndarray:
        """Where slopes · z is greatest, within a deviance of 3.84 of the best point."""
        (z, least), weak, strong = self.best(), 0.0, np.inf
        if not (variance := slopes @ self.covariance @ slopes) > 0:
            return z
        strength = Z95 / np.sqrt(variance)
        for _ in range(_BISECTIONS):
            z, deviance = self.best(strength * slopes)
            if abs(deviance - least - Z95**2) < 0.01:
                break
            weak, strong = (strength, strong) if deviance - least < Z95**2 else (weak, strength)
            strength = min(4 * weak, (weak + strong) / 2) if weak else strong / 2
        return z

    def held(self, places: list[int], values: np.ndarray) -> tuple[np.ndarray, float]:
        """The best point with these entries at these values, and the deviance that this costs."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[places] = upper[places] = values
        z, deviance = self._replace(lower=lower, upper=upper).best()
        return z, max(deviance - self.best()[1], 0.0)
