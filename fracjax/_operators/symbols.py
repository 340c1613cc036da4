"""Fractional operators, each defined by its Laplace symbol."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from fracjax._jax.tracing import is_tracer
from fracjax._numerics.arrays import as_per_component, as_real, is_traced
from fracjax._numerics.mittag_leffler.series import reciprocal_gamma
from fracjax._operators import order_rule
from fracjax._operators.poles import Poles, poles_of_sum

HIGHEST_ORDER = 4.0


class Limit(NamedTuple):
    """A condition on one of an operator's numbers."""

    name: str
    wanted: str
    holds: Any


class Operator(eqx.Module):
    """A derivative D, given by the symbol Φ with L[D y] = Φ(s) L[y − y0].

    Subclass it, declare the numbers as fields and define `symbol`. Φ must be analytic and free
    of zeros away from the real axis below `growth()`, but for those that `poles()` lists.
    """

    #: Fields that hold one number, or one per component of the state.
    per_component: ClassVar[tuple[str, ...]] = ("order",)
    #: Fields that hold a list whatever the state, and so have two axes in a batch.
    lists: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def symbol(self, s: Array) -> Array:
        """Φ(s) for complex `s`. Solvers pass a last axis of length 1, for the components."""

    def jump(self) -> Any:
        """κ = 1/Φ(∞), by which a jump in f makes y jump; None if the kind has none."""
        return None

    def growth(self) -> Any:
        """σ ≥ 0, where the kernel grows like exp(σt); None if the kind never grows."""
        return None

    def takes_slope(self) -> Any:
        """Whether each component needs the initial slope `dy0`."""
        return False

    def takes_derivative(self, count: int) -> Any:
        """Whether each component needs its first, second or third derivative at t0."""
        return count == 1 and self.takes_slope()

    def initial_terms(self, elapsed: Array, derivatives: Array) -> Array | None:
        """D of the polynomial with these initial derivatives (rows); None if it is 0."""
        return None

    def poles(self) -> Poles | None:
        """Those of 1/Φ in the upper half-plane; None if the kind has none."""
        return None

    def mode_density(self) -> float:
        """How many times the usual number of modes the kernel needs. It is not traced."""
        return 1.0

    def fractal_dimension(self) -> Any:
        """b, where f is multiplied by b t^(b−1); None if the kind has none."""
        return None

    def is_classical(self) -> Any:
        """Whether kernels, bases and the papers' methods take it, as the default method does."""
        return True

    def limits(self) -> list[Limit]:
        """Conditions on the numbers: errors where they are known, a status under a trace."""
        return []

    def __check_init__(self) -> None:
        # Numbers given by name are checked in `solve`, once they are lined up with the state.
        if not has_named_numbers(self):
            check_limits(self)


def has_named_numbers(operator: Operator) -> bool:
    nodes = jax.tree.leaves(operator, is_leaf=lambda node: isinstance(node, dict))
    return any(isinstance(node, dict) for node in nodes)


def check_limits(operator: Operator) -> None:
    # Called through the class, since Equinox's bound methods cost a tenth of a solve.
    for name, wanted, holds in type(operator).limits(operator):
        if not is_tracer(holds) and not np.asarray(holds).all():
            value = getattr(operator, name, None)
            got = "" if value is None or is_traced(value) else f", got {np.asarray(value)}"
            raise ValueError(f"{type(operator).__name__}: `{name}` must be {wanted}{got}.")


def check_classical(operator: Operator, taker: str) -> None:
    if not is_tracer(holds := operator.is_classical()) and not np.all(holds):
        raise ValueError(
            f"{taker} cannot take FractalFractional, a Caputo order of 2 or more, or a MultiTerm "
            "order above 1. The default method of `solve` can."
        )


def _power(s: Array, exponent: Any) -> Array:
    return jnp.exp(exponent * jnp.log(s))


def _up_to_one(name: str, value: Any) -> Limit:
    return Limit(name, "above 0 and at most 1", (value > 0) & (value <= 1))


def _finite(name: str, value: Any) -> Limit:
    return Limit(name, "finite", abs(value) < np.inf)


class Caputo(Operator):
    """The Caputo derivative, Φ(s) = s^order, for 0 < order ≤ 4.

    Order 1 is the ordinary derivative. Above 1, `solve` takes the initial slope `dy0`; above 2,
    `d2y0` too; and above 3, `d3y0`.
    """

    order: Any

    def __init__(self, order: Any):
        self.order = as_per_component(order, "order")

    def symbol(self, s: Array) -> Array:
        return _power(s, self.order)

    def takes_slope(self) -> Any:
        return self.order > 1

    def takes_derivative(self, count: int) -> Any:
        return self.order > count

    def is_classical(self) -> Any:
        return self.order < 2

    def limits(self) -> list[Limit]:
        holds = (self.order > 0) & (self.order <= HIGHEST_ORDER)
        return [Limit("order", "above 0 and at most 4", holds)]


class Ordinary(Operator):
    """The ordinary derivative, for a program that will never be given another order."""

    per_component: ClassVar[tuple[str, ...]] = ()

    def symbol(self, s: Array) -> Array:
        return s

    def mode_density(self) -> float:
        return 0.0


class Outflow(Operator):
    """It stands for a dwell time, whose modes the default method builds. Its gain is at most 1."""

    per_component: ClassVar[tuple[str, ...]] = ()

    def symbol(self, s: Array) -> Array:
        return jnp.ones_like(s)

    def mode_density(self) -> float:
        return 0.0


class AtanganaBaleanu(Operator):
    """The Atangana-Baleanu derivative in Caputo's sense, Φ(s) = B s^a / ((1 − a) s^a + a).

    The order a is in (0, 1]. The normalization B is 1 − a + a/Γ(a) unless given.
    """

    per_component: ClassVar[tuple[str, ...]] = ("order", "normalization")
    order: Any
    normalization: Any

    def __init__(self, order: Any, normalization: Any = None):
        self.order = as_per_component(order, "order")
        self.normalization = (
            None if normalization is None else as_per_component(normalization, "normalization")
        )

    def scale(self) -> Any:
        """The normalization B in force."""
        if self.normalization is not None:
            return self.normalization
        # `gamma` would look for a sign, with operations that a single kernel cannot hold.
        return 1 - self.order + self.order * jnp.exp(-gammaln(self.order))

    def symbol(self, s: Array) -> Array:
        return self.scale() / (1 - self.order + self.order * _power(s, -self.order))

    def jump(self) -> Any:
        return (1 - self.order) / self.scale()

    def limits(self) -> list[Limit]:
        limits = [_up_to_one("order", self.order)]
        if (given := self.normalization) is not None:
            limits.append(Limit("normalization", "positive", (given > 0) & (given < np.inf)))
        return limits


class CaputoFabrizio(Operator):
    """The Caputo-Fabrizio derivative, Φ(s) = s / ((1 − a) s + a), for an order a in (0, 1]."""

    order: Any

    def __init__(self, order: Any):
        self.order = as_per_component(order, "order")

    def symbol(self, s: Array) -> Array:
        return s / ((1 - self.order) * s + self.order)

    def jump(self) -> Any:
        return 1 - self.order

    def limits(self) -> list[Limit]:
        return [_up_to_one("order", self.order)]


class _PrabhakarFactor(Operator):
    """Operators whose symbol has the factor (1 − ω s^−ρ)^γ."""

    rho: Any
    gamma: Any
    omega: Any

    def __init__(self, rho: Any, gamma: Any, omega: Any):
        self.rho = as_per_component(rho, "rho")
        self.gamma = as_per_component(gamma, "gamma")
        self.omega = as_per_component(omega, "omega")

    def _factor(self, s: Array) -> Array:
        return _power(1 - self.omega * _power(s, -self.rho), self.gamma)

    def growth(self) -> Any:
        grows = self.omega > 0
        return jnp.where(grows, jnp.where(grows, self.omega, 1.0) ** (1 / self.rho), 0.0)

    def limits(self) -> list[Limit]:
        return [
            _up_to_one("rho", self.rho),
            _finite("gamma", self.gamma),
            _finite("omega", self.omega),
        ]


class Prabhakar(_PrabhakarFactor):
    """The Caputo-Prabhakar derivative, Φ(s) = s^order (1 − ω s^−ρ)^γ.

    The order and ρ are in (0, 1]. With ω > 0 the kernel grows like exp(ω^(1/ρ) t).
    """

    per_component: ClassVar[tuple[str, ...]] = ("order", "rho", "gamma", "omega")
    order: Any

    def __init__(self, order: Any, rho: Any, gamma: Any, omega: Any):
        super().__init__(rho, gamma, omega)
        self.order = as_per_component(order, "order")

    def symbol(self, s: Array) -> Array:
        return _power(s, self.order) * self._factor(s)

    def limits(self) -> list[Limit]:
        return [_up_to_one("order", self.order), *super().limits()]


class DistributedOrder(_PrabhakarFactor):
    """A mixture of orders, Φ(s) = ∫₀¹ weight(a) s^a da · (1 − ω s^−ρ)^γ.

    `weight` is a non-negative function of one order. It is integrated once, here, into `masses`
    at the fixed `orders`, so numbers that it closes over can be traced and fitted.
    """

    per_component: ClassVar[tuple[str, ...]] = ("rho", "gamma", "omega")
    orders: ClassVar[np.ndarray] = order_rule.ORDERS
    lists: ClassVar[tuple[str, ...]] = ("masses",)
    masses: Any

    def __init__(
        self, weight: Callable[[Any], Any], rho: Any = 1.0, gamma: Any = 0.0, omega: Any = 0.0
    ):
        super().__init__(rho, gamma, omega)
        self.masses = order_rule.masses(weight)

    def symbol(self, s: Array) -> Array:
        return order_rule.mix_powers(self.masses, s) * self._factor(s)

    def limits(self) -> list[Limit]:
        positive = Limit("masses", "of positive total", self.masses.sum(-1) > 0)
        return [positive, *super().limits()]


class VariableOrder(Operator):
    """Scarpi's derivative, whose order goes from `first` to `last` like exp(−rate · t).

    Φ(s) = s^((first s + last rate) / (s + rate)), for orders in (0, 1] (Garrappa, Giusti and
    Mainardi, 2021). The order changes with the age of a memory, and not with the clock.
    """

    per_component: ClassVar[tuple[str, ...]] = ("first", "last", "rate")
    first: Any
    last: Any
    rate: Any

    def __init__(self, first: Any, last: Any, rate: Any):
        self.first = as_per_component(first, "first")
        self.last = as_per_component(last, "last")
        self.rate = as_per_component(rate, "rate")

    def symbol(self, s: Array) -> Array:
        return _power(s, self.first + (self.last - self.first) * self.rate / (s + self.rate))

    def mode_density(self) -> float:
        # The essential singularity at −rate slows the trapezoid rule.
        return 2.5

    def limits(self) -> list[Limit]:
        positive = Limit("rate", "positive", (self.rate > 0) & (self.rate < np.inf))
        return [_up_to_one("first", self.first), _up_to_one("last", self.last), positive]


class MultiTerm(Operator):
    """A sum of Caputo derivatives, Φ(s) = Σ coefficients[k] s^orders[k].

    Orders are in [0, 4] and coefficients are not negative. A term of order 0 is c (y − y0).
    Initial derivatives are as for `Caputo`. `highest` is a bound on orders that are traced: at 1
    or less, a solve is quicker.
    """

    per_component: ClassVar[tuple[str, ...]] = ()
    lists: ClassVar[tuple[str, ...]] = ("orders", "coefficients")
    orders: Any
    coefficients: Any
    highest: float = eqx.field(static=True)

    def __init__(self, orders: Any, coefficients: Any, *, highest: float = HIGHEST_ORDER):
        self.highest = min(float(highest), HIGHEST_ORDER)
        self.orders = as_real(orders, "orders")
        self.coefficients = as_real(coefficients, "coefficients")
        shapes = np.shape(self.orders), np.shape(self.coefficients)
        if not shapes[0] or shapes[0][-1:] != shapes[1][-1:]:
            raise ValueError(
                "MultiTerm: `orders` and `coefficients` must be lists of one length, "
                f"got shapes {shapes[0]} and {shapes[1]}."
            )

    def symbol(self, s: Array) -> Array:
        return jnp.sum(self.coefficients * _power(jnp.expand_dims(s, -1), self.orders), axis=-1)

    def takes_slope(self) -> Any:
        return self.takes_derivative(1)

    def takes_derivative(self, count: int) -> Any:
        return self.highest > count and ((self.orders > count) & (self.coefficients > 0)).any(-1)

    def initial_terms(self, elapsed: Array, derivatives: Array) -> Array | None:
        if self.highest <= 1:
            return None
        powers = np.arange(1, len(derivatives) + 1)[:, None] - self.orders
        lower, powers = powers >= 0, jnp.where(powers >= 0, powers, 0)
        terms = self.coefficients * _power(elapsed, powers) * reciprocal_gamma(powers + 1)
        return jnp.sum(jnp.where(lower, terms, 0).sum(1, keepdims=True) * derivatives, axis=0)

    def poles(self) -> Poles | None:
        return poles_of_sum(self.orders, self.coefficients) if self.highest > 1 else None

    def mode_density(self) -> float:
        # Poles close to the negative axis are left to the trapezoid rule.
        return 2.5 if self.highest > 1 else 1.0

    def is_classical(self) -> Any:
        return (self.orders <= 1).all(-1)

    def limits(self) -> list[Limit]:
        orders, coefficients = self.orders, self.coefficients
        usable = (coefficients >= 0) & (coefficients < np.inf)
        differentiates = ((orders > 0) & (coefficients > 0)).any(-1)
        return [
            Limit(
                "orders",
                f"between 0 and {self.highest:g}",
                (orders >= 0) & (orders <= self.highest),
            ),
            Limit("coefficients", "finite and not negative", usable),
            Limit("coefficients", "positive for at least one order above 0", differentiates),
        ]


def within_limits(operator: Operator, classical: bool = True) -> Array:
    """Whether every number of the operator is in range, as a value that can be traced."""
    verdicts = [jnp.all(limit.holds) for limit in operator.limits()]
    verdicts += [jnp.all(operator.is_classical())] if classical else []
    return jax.tree.reduce(jnp.logical_and, verdicts, jnp.asarray(True))
