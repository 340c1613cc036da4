"""The benchmarks' equations, each written once in arithmetic that every solver can run."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A Caputo problem that starts at time 0.

    `rates(t, y, parameters, xp)` returns one value per component, and takes its sines from the
    module `xp`. So scipy gets plain floats, JAX its tracers, and PyTorch its tensors.
    """

    title: str
    rates: Callable[[Any, Any, Any, Any], Sequence[Any]]
    parameters: tuple[Any, ...]
    y0: np.ndarray
    ts: np.ndarray
    order: Any
    dy0: np.ndarray | None = None
    #: ∂f/∂y as a function of y and the parameters, given where the problem is stiff.
    jacobian: Callable[[Any, Any], np.ndarray] | None = None

    @property
    def orders(self) -> np.ndarray:
        return np.broadcast_to(self.order, self.y0.shape)

    @property
    def slope(self) -> np.ndarray:
        return np.zeros_like(self.y0) if self.dy0 is None else self.dy0

    def but(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def on_floats(self) -> Callable[[float, np.ndarray], Sequence[float]]:
        """f(t, y) on Python's floats, which for a few states is quicker than on NumPy's."""
        rates, parameters = self.rates, self.parameters
        return lambda t, y: rates(t, y.tolist(), parameters, math)


def largest_error(ys: Any, expected: np.ndarray) -> float:
    """Over all outputs, relative to each component's largest value; infinite if one is NaN."""
    scale = abs(expected).max(axis=-2, keepdims=True)
    error = np.max(abs(np.asarray(ys) - expected) / scale)
    return math.inf if np.isnan(error) else float(error)


def _seqir(t: Any, y: Any, parameters: Any, xp: Any) -> Sequence[Any]:
    S, E, Q, Ia, Is, R = y
    beta, births, tau, gamma, eta, sigma, theta, nu, mu, delta, r1, r2 = parameters
    infection = beta * S * E
    return (
        births - (tau + mu) * S - infection,
        infection - (gamma + mu + eta + sigma) * E,
        tau * S + gamma * E - (mu + nu + theta) * Q,
        sigma * E + theta * Q - (mu + r1) * Ia,
        eta * E + nu * Q - (delta + mu + r2) * Is,
        r1 * Ia + r2 * Is - mu * R,
    )


SEQIR = Problem(
    "SEQIR, order 0.85, 120 days",
    _seqir,
    (0.0805, 0.02537, 2e-4, 2.0138e-4, 0.4478, 0.0668, 0.0101, 3.208e-4, 0.0106)
    + (1.6728e-5, 5.734e-5, 1.673e-5),
    y0=np.array([0.5, 0.2, 0.1, 0.2, 0.1, 0.0]),
    ts=np.arange(1.0, 121.0),
    order=0.85,
)
ORDINARY = SEQIR.but(title="SEQIR, order 1, 120 days", order=1.0)
BETA_RANGE = (0.0805, 0.15)


def with_beta(problem: Problem, beta: Any) -> Problem:
    """A SEQIR problem with another β, or with one for each member of a batch."""
    return problem.but(parameters=(beta, *problem.parameters[1:]))


def batch_of(problem: Problem, members: int) -> Problem:
    return with_beta(problem, np.linspace(*BETA_RANGE, members))


def _robertson(t: Any, y: Any, parameters: Any, xp: Any) -> Sequence[Any]:
    (a, b, c), (slow, fast, fastest) = y, parameters
    forward, onward = slow * a - fast * b * c, fastest * b * b
    return -forward, forward - onward, onward


def _robertson_jacobian(y: Any, parameters: Any) -> np.ndarray:
    (_, b, c), (slow, fast, fastest) = y, parameters
    return np.array(
        [
            [-slow, fast * c, fast * b],
            [slow, -fast * c - 2 * fastest * b, -fast * b],
            [0.0, 2 * fastest * b, 0.0],
        ]
    )


STIFF = Problem(
    "Stiff: Robertson's reactions, order 0.8",
    _robertson,
    (0.04, 1e4, 3e7),
    y0=np.array([1.0, 0.0, 0.0]),
    ts=np.arange(1.0, 41.0),
    order=0.8,
    jacobian=_robertson_jacobian,
)


def _brusselator(t: Any, y: Any, parameters: Any, xp: Any) -> Sequence[Any]:
    (u, v), (a, b) = y, parameters
    conversion = u * u * v - b * u
    return a - u + conversion, -conversion


MULTI_ORDER = Problem(
    "Multi-order: Brusselator, orders 1.3 and 0.8",
    _brusselator,
    (1.0, 3.0),
    y0=np.array([1.2, 2.8]),
    ts=np.arange(1, 121) / 4,
    order=np.array([1.3, 0.8]),
    dy0=np.array([1.0, 0.0]),
)


def _seasonal(t: Any, y: Any, parameters: Any, xp: Any) -> Sequence[Any]:
    (susceptible, infected), (beta, swing, period, recovery, waning) = y, parameters
    infection = beta * (1 + swing * xp.sin(2 * math.pi / period * t)) * susceptible * infected
    return waning * (1 - susceptible - infected) - infection, infection - recovery * infected


def forced(periods: int) -> Problem:
    """SIRS with seasonal transmission, read five times a period."""
    return Problem(
        f"Long: seasonal SIRS, order 0.9, {periods} periods",
        _seasonal,
        (1.0, 0.3, 10.0, 0.4, 0.1),
        y0=np.array([0.9, 0.1]),
        ts=2.0 * np.arange(1, 5 * periods + 1),
        order=0.9,
    )


def _linear(t: Any, y: Any, parameters: Any, xp: Any) -> Sequence[Any]:
    return (parameters[0] * y[0],)


OSCILLATING = Problem(
    "Oscillating: D y = −4y, order 1.9",
    _linear,
    (-4.0,),
    y0=np.array([1.0]),
    ts=np.arange(1.0, 31.0),
    order=1.9,
)


def _by_age(t: Any, y: Any, parameters: Any, xp: Any) -> Any:
    contacts, onset, recovery = parameters
    S, E, infectious, _ = y.reshape(4, -1, *y.shape[1:])
    infection, ill, recovered = S * (contacts @ infectious), onset * E, recovery * infectious
    return xp.concatenate([-infection, infection - ill, ill - recovered, recovered])


def age_structured(groups: int) -> Problem:
    """SEIR in age groups that all mix, most of all with their own age."""
    age = np.linspace(0, 1, groups)
    contacts = (0.2 + np.exp(-8 * abs(age[:, None] - age))) * (2 - age[:, None]) / groups
    infectious = 1e-3 * (1 + age)
    return Problem(
        f"SEIR in {groups} age groups, order 0.85",
        _by_age,
        (contacts, 0.25, 0.2),
        y0=np.concatenate([1 - infectious, 0 * age, infectious, 0 * age]),
        ts=np.arange(1.0, 121.0),
        order=0.85,
    )


def _heat(t: Any, y: Any, parameters: Any, xp: Any) -> Any:
    return parameters[0] * xp.diff(xp.pad(y, 1), 2)


def diffusion(points: int) -> Problem:
    """Subdiffusion of a tent on [0, 1], by second differences, with zero at both ends."""
    x = np.arange(1, points + 1) / (points + 1)
    return Problem(
        "Diffusion, order 0.5",
        _heat,
        (0.1 * (points + 1) ** 2,),
        y0=np.minimum(x / 0.3, (1 - x) / 0.7),
        ts=np.arange(1, 11) / 10,
        order=0.5,
    )
