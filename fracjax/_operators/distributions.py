"""The distributions of dwell times, as the Laplace transforms ĝ of their densities."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from numpy.polynomial import Chebyshev

from fracjax._numerics.arrays import library
from fracjax._operators.symbols import Limit

# A limit that is met in decimals must not be missed by rounding.
_SLACK = 1 + 1e-6


class Distribution(eqx.Module):
    """Of a positive time. Its numbers are arrays of one shape, with an entry for each flow."""

    name: ClassVar[str]
    #: How far beyond the imaginary axis the modes may lie. Further out, a narrow ĝ grows too large.
    angle: ClassVar[float] = 0.75

    @property
    def typical(self) -> Any:
        """Its first number: the mean, or the scale if the mean may be infinite."""
        return jax.tree.leaves(self)[0]

    @abc.abstractmethod
    def transform(self, s: Array) -> Array:
        """ĝ at a column of points in the upper half-plane, no further left than `angle`."""

    @abc.abstractmethod
    def discounted_mean(self, s: Any) -> Any:
        """(1 − ĝ(s))/s for real s: the mean stay of those who also leave at the rate s."""

    @abc.abstractmethod
    def survival(self, t: np.ndarray) -> np.ndarray:
        """The share who stay longer than t, on the host."""

    @abc.abstractmethod
    def limits(self) -> list[Limit]:
        """Conditions on the numbers."""


def _positive(name: str, value: Any) -> Limit:
    return Limit(name, "positive", (value > 0) & (value < np.inf))


def _over_x(function: Callable[[Any], Any], series: tuple[float, ...], x: Any) -> Any:
    """function(x)/x, which keeps its derivatives at 0."""
    xp = library(x)
    small = abs(x) < 1e-4
    safe, near = xp.where(small, 1.0, x), xp.where(small, x, 0.0)
    return xp.where(small, _horner(series, near), function(safe) / safe)


def _exprel(x: Any) -> Any:
    return _over_x(library(x).expm1, (1.0, 1 / 2, 1 / 6, 1 / 24), x)


def _horner(coefficients: Any, x: Any) -> Any:
    return functools.reduce(lambda total, c: total * x + float(c), coefficients[::-1], 0.0)


class Exponential(Distribution):
    name: ClassVar[str] = "exponential"
    mean: Any

    def transform(self, s: Array) -> Array:
        return 1 / (1 + self.mean * s)

    def discounted_mean(self, s: Any) -> Any:
        x = 1 + self.mean * s
        return library(x).where(x > 0, self.mean / x, np.inf)

    def survival(self, t: np.ndarray) -> np.ndarray:
        return np.exp(-t / self.mean)

    def limits(self) -> list[Limit]:
        return [_positive("mean", self.mean)]


class MittagLeffler(Distribution):
    """Its survival function is E_order(−(t/scale)^order). Below order 1 its mean is infinite."""

    name: ClassVar[str] = "mittag_leffler"
    least_order: ClassVar[float] = 0.4
    scale: Any
    order: Any

    def transform(self, s: Array) -> Array:
        return 1 / (1 + jnp.exp(self.order * jnp.log(self.scale * s)))

    def discounted_mean(self, s: Any) -> Any:
        xp = library(s, self.scale, self.order)
        x = xp.asarray(self.scale * s)
        power = xp.where(x > 0, x, 1.0) ** (self.order - 1)
        # An endless stay is one so long that no other counts, and can still be divided by.
        endless = xp.where(x < 0, np.inf, float(xp.finfo(x.dtype).eps) ** -2)
        ordinary = Exponential(self.scale).discounted_mean(s)
        stay = self.scale * power / (1 + x * power)
        return xp.where(x > 0, stay, xp.where(self.order < 1, self.scale * endless, ordinary))

    def survival(self, t: np.ndarray) -> np.ndarray:
        # Talbot's inversion of (1 − ĝ)/s on Weideman's contour, which is good to 1e-12.
        angles = (np.arange(12) + 0.5) * np.pi / 12
        turn = 0.6407 * angles
        z = 24 * (0.5017 * angles / np.tan(turn) - 0.6122 + 0.2645j * angles)
        slope = 0.5017 * (1 / np.tan(turn) - turn / np.sin(turn) ** 2) + 0.2645j
        terms = 1 + ((t / self.scale)[..., None] / z) ** np.asarray(self.order)[..., None]
        return 2 * (np.exp(z) * slope / z / terms).imag.sum(axis=-1)

    def limits(self) -> list[Limit]:
        holds = (self.order * _SLACK >= self.least_order) & (self.order <= 1)
        return [
            _positive("scale", self.scale),
            Limit("order", f"from {self.least_order:g} to 1", holds),
        ]


class Spread(Distribution):
    """One that is given by its mean and its standard deviation."""

    #: The range of the coefficient of variation, sd / mean, that the modes hold.
    cv_range: ClassVar[tuple[float, float]] = (0.2, 3.0)
    angle: ClassVar[float] = 0.4
    mean: Any
    sd: Any

    @property
    def cv(self) -> Any:
        return self.sd / self.mean

    def limits(self) -> list[Limit]:
        least, most = self.cv_range
        narrow = (
            f"at least {least:g} times the mean for a {self.name} distribution; write a time "
            "that hardly varies as a fixed one, with `lag`"
        )
        return [
            _positive("mean", self.mean),
            _positive("sd", self.sd),
            Limit("sd", narrow, self.sd * _SLACK >= least * self.mean),
            Limit("sd", f"at most {most:g} times the mean", self.sd <= most * _SLACK * self.mean),
        ]


class Gamma(Spread):
    name: ClassVar[str] = "gamma"

    def transform(self, s: Array) -> Array:
        return jnp.exp(-jnp.log(1 + self.sd * self.cv * s) / self.cv**2)

    def discounted_mean(self, s: Any) -> Any:
        x = self.sd * self.cv * s
        xp = library(x)
        ratio = _over_x(xp.log1p, (1.0, -1 / 2, 1 / 3, -1 / 4), xp.where(x > -1, x, 0.0))
        return xp.where(x > -1, self.mean * ratio * _exprel(-self.mean * s * ratio), np.inf)

    def survival(self, t: np.ndarray) -> np.ndarray:
        return scipy.special.gammaincc(self.cv**-2, t / (self.sd * self.cv))


class Lognormal(Spread):
    name: ClassVar[str] = "lognormal"

    def _median_and_sigma(self) -> tuple[Any, Any]:
        xp = library(self.cv)
        return self.mean / xp.sqrt(1 + self.cv**2), xp.sqrt(xp.log1p(self.cv**2))

    def transform(self, s: Array) -> Array:
        median, sigma = self._median_and_sigma()
        # Turning the ray all the way would make a narrow density grow, and cancel.
        turn = lax.stop_gradient(jnp.minimum(jnp.angle(s), 3.4 * sigma))
        speed, shift = s * median * jnp.exp(-1j * turn), turn / sigma

        def exponent(x: Array) -> tuple[Array, Array]:
            time = jnp.exp(sigma * x)
            return (shift**2 - x**2) / 2 - time * speed.real, shift * x - time * speed.imag

        return _trapezoid(exponent, np.linspace(-8.4, 8.4, 84), speed) / np.sqrt(2 * np.pi).item()

    def discounted_mean(self, s: Any) -> Any:
        (median, sigma), x = self._median_and_sigma(), np.linspace(-9, 12, 128)
        xp = library(s, sigma)
        times = xp.exp(xp.asarray(sigma)[..., None] * x)
        stay = self.mean * _discounted(times, np.exp(-(x**2) / 2), xp.where(s < 0, 0, s) * median)
        return xp.where(s < 0, np.inf, stay)

    def survival(self, t: np.ndarray) -> np.ndarray:
        median, sigma = self._median_and_sigma()
        with np.errstate(divide="ignore"):
            return scipy.special.ndtr(np.log(median / t) / sigma)


class Weibull(Spread):
    name: ClassVar[str] = "weibull"
    cv_range: ClassVar[tuple[float, float]] = (0.35, 3.0)
    angle: ClassVar[float] = 0.24

    def _scale_and_shape(self) -> tuple[Any, Any]:
        xp, (low, high) = library(self.cv), _WEIBULL_LOG_CV
        x = xp.clip((2 * xp.log(self.cv) - low - high) / (high - low), -1, 1)
        log_shape, log_scale = (_horner(own, x) for own in _weibull_polynomials())
        return self.mean * xp.exp(log_scale), xp.exp(log_shape)

    def transform(self, s: Array) -> Array:
        scale, shape = self._scale_and_shape()
        # This ray keeps as far from where the density grows as from where exp(−s t) does.
        angle = jnp.angle(s)
        turn = lax.stop_gradient(jnp.minimum(angle, (angle + np.pi / 2 * (1 / shape - 1)) / 2))
        turn = jnp.maximum(turn, 0)
        speed, own = s * scale * jnp.exp(-1j * turn), jnp.exp(-1j * shape * turn)

        def exponent(x: Array) -> tuple[Array, Array]:
            power, time = jnp.exp(x), jnp.exp(x / shape)
            return x - power * own.real - time * speed.real, -power * own.imag - time * speed.imag

        return own * _trapezoid(exponent, np.linspace(-31, 4.6, 400), speed)

    def discounted_mean(self, s: Any) -> Any:
        (scale, shape), x = self._scale_and_shape(), np.linspace(-24, 5, 240)
        xp = library(s, shape)
        times = xp.exp(x / xp.asarray(shape)[..., None])
        # The integrand must have died away within the rule.
        converges = -s * scale * times[..., -1] < xp.where(shape < 1, 1e-300, np.exp(x[-1]) - 40)
        converges |= s >= 0
        stay = _discounted(times, np.exp(x - np.exp(x)), xp.where(converges, s, 0) * scale)
        return xp.where(converges, self.mean * stay, np.inf)

    def survival(self, t: np.ndarray) -> np.ndarray:
        scale, shape = self._scale_and_shape()
        return np.exp(-((t / scale) ** shape))


_WEIBULL_LOG_CV = np.log(0.3).item(), np.log(3.5).item()


@functools.cache
def _weibull_polynomials() -> tuple[np.ndarray, np.ndarray]:
    """ln shape and ln(scale / mean), in ln cv taken to [−1, 1]. They spare a root finder."""
    gammaln = scipy.special.gammaln

    @np.vectorize
    def log_shape(x: float) -> float:
        variance = np.log1p(np.exp(2 * np.interp(x, [-1, 1], _WEIBULL_LOG_CV)))
        return scipy.optimize.brentq(
            lambda k: gammaln(1 + 2 / np.exp(k)) - 2 * gammaln(1 + 1 / np.exp(k)) - variance,
            -2,
            2,
            xtol=1e-16,
        )

    def log_scale(x: np.ndarray) -> np.ndarray:
        return -gammaln(1 + np.exp(-log_shape(x)))

    first, second = (
        np.polynomial.chebyshev.cheb2poly(Chebyshev.interpolate(each, 26).coef)
        for each in (log_shape, log_scale)
    )
    return first, second


def _discounted(times: Any, density: np.ndarray, s: Any) -> Any:
    """E[1 − exp(−s T)] / (s E[T]), by a rule whose nodes are the last axis."""
    weights = times * density
    return (weights * _exprel(-library(s).asarray(s)[..., None] * times)).sum(-1) / weights.sum(-1)


def _trapezoid(
    exponent: Callable[[Array], tuple[Array, Array]], nodes: np.ndarray, like: Array
) -> Array:
    """∫ exp(a + i b) dx over evenly spaced nodes, where `exponent(x)` gives a and b."""

    def add(total: tuple[Array, Array], x: Array) -> tuple[tuple[Array, Array], None]:
        real, imaginary = exponent(x)
        size, (cosine, sine) = jnp.exp(real), _cosine_and_sine(jnp.where(real > -80, imaginary, 0))
        return (total[0] + size * cosine, total[1] + size * sine), None

    zeros = jnp.zeros_like(like.real)
    total = lax.scan(add, (zeros, zeros), jnp.asarray(nodes, zeros.dtype))[0]
    return lax.complex(*total) * float((nodes[-1] - nodes[0]) / (len(nodes) - 1))


def _cosine_and_sine(angle: Array) -> tuple[Array, Array]:
    """By series at a quarter of the angle, since XLA's own do not vectorise on a CPU."""
    x = (angle - 2 * np.pi * jnp.round(angle / (2 * np.pi))) / 4
    terms = (-1.0) ** (np.arange(18) // 2) / np.cumprod(np.r_[1.0, 1:18])
    cosine, sine = _horner(terms[::2], x * x), x * _horner(terms[1::2], x * x)
    for _ in range(2):
        cosine, sine = 1 - 2 * sine * sine, 2 * sine * cosine
    return cosine, sine


DISTRIBUTIONS: dict[str, type[Distribution]] = {
    kind.name: kind for kind in (Gamma, Lognormal, Weibull, Exponential, MittagLeffler)
}
