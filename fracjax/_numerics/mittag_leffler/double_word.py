"""Powers of z to nearly twice the working precision.

exp(z^(1/α)) turns the absolute error of its exponent into a relative one, so the exponent needs
more digits than a float has. A number here is a pair (high, low) that stands for their sum, after
Dekker (1971). Every product that feeds a high part is exact, so the compiler may fuse
multiplications with additions as it likes.
"""

import functools
import math
from decimal import Decimal, localcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Pair = tuple[Any, Any]

_STEPS = 4096
_TWO_PI = Decimal("6.28318530717958647692528676655900576839433879875021")
_LOG_TWO = Decimal("0.69314718055994530941723212145817656807550013436026")


def _pair(value: Decimal, dtype: Any) -> Pair:
    high = dtype.type(float(value))
    return high, dtype.type(float(value - Decimal(float(high))))


@functools.cache
def _tables(dtype: Any) -> np.ndarray:
    """2^x, cos 2πx and sin 2πx at x = 0, 1/_STEPS, ...; the axes are function, part and x."""
    with localcontext(prec=50):
        terms = [(_TWO_PI / _STEPS) ** k / math.factorial(k) * (-1) ** (k // 2) for k in range(16)]
        step_cos, step_sin, ratio = sum(terms[::2]), sum(terms[1::2]), (_LOG_TWO / _STEPS).exp()
        power, cos, sin = Decimal(1), Decimal(1), Decimal(0)
        rows = []
        for _ in range(_STEPS):
            rows.append([_pair(round(value, 40), dtype) for value in (power, cos, sin)])
            power *= ratio
            cos, sin = cos * step_cos - sin * step_sin, sin * step_cos + cos * step_sin
    return np.array(rows, dtype).transpose(1, 2, 0)


def _look_up(function: int, steps: Array) -> Pair:
    index = steps.astype(jnp.int32) & (_STEPS - 1)
    high, low = jnp.asarray(_tables(steps.dtype)[function])
    return high.at[index].get(mode="clip"), low.at[index].get(mode="clip")


def _halves(x: Any) -> Pair:
    x = jnp.asarray(x)
    dropped = (jnp.finfo(x.dtype).nmant + 2) // 2
    bits = jax.lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
    high = jax.lax.bitcast_convert_type((bits + (1 << dropped - 1)) & -(1 << dropped), x.dtype)
    return high, x - high


def _normalized(high: Array, low: Array) -> Pair:
    total = high + low
    return total, low - (total - high)


def _add(x: Pair, y: Pair) -> Pair:
    total = x[0] + y[0]
    share = total - x[0]
    return _normalized(total, (x[0] - (total - share)) + (y[0] - share) + (x[1] + y[1]))


def _multiply(x: Pair, y: Pair) -> Pair:
    (a, b), (c, d) = _halves(x[0]), _halves(y[0])
    high, low = _normalized(a * c, a * d + b * c)
    return high, low + (b * d + x[0] * y[1] + x[1] * y[0])


def _divide(x: Pair, divisor: Array) -> Pair:
    quotient = jnp.add(*_halves(x[0] / divisor))  # rounded once, even if `/` becomes `*`
    high, low = _multiply((quotient, 0.0), (divisor, 0.0))
    return quotient, ((x[0] - high) - low + x[1]) / divisor


def _scale(x: Pair, power_of_two: Any) -> Pair:
    return x[0] * power_of_two, x[1] * power_of_two


def _reduce(x: Pair, unit: Decimal) -> tuple[Array, Pair]:
    """The nearest table entry, and what is left over times `unit`."""
    steps = jnp.round(x[0] * _STEPS)
    rest = _normalized(x[0] - steps / _STEPS, x[1])
    return steps, _multiply(rest, _pair(unit, steps.dtype))


def _exp2(x: Pair) -> Pair:
    steps, r = _reduce(x, _LOG_TWO)
    square = _multiply(r, r)
    tail = square[0] * r[0] * (1 / 6 + r[0] * (1 / 24 + r[0] * (1 / 120 + r[0] / 720)))
    entry = _look_up(0, steps)
    excess = _add(r, (square[0] / 2, square[1] / 2 + tail))
    info = jnp.finfo(steps.dtype)
    exponent = jnp.floor(steps / _STEPS).astype(f"i{steps.dtype.itemsize}") + (info.maxexp - 1)
    octave = jax.lax.bitcast_convert_type(exponent << info.nmant, steps.dtype)
    return _scale(_add(entry, _multiply(entry, excess)), octave)


def _polar(log2_radius: Pair, turns: Pair) -> tuple[Pair, Pair]:
    steps, r = _reduce(turns, _TWO_PI)
    square = _multiply(r, r)
    q = square[0]
    sine = _normalized(r[0], r[1] - r[0] * q * (1 / 6 - q * (1 / 120 - q / 5040)))
    versine = _normalized(-q / 2, q * q * (1 / 24 - q / 720) - square[1] / 2)
    cos, sin, radius = _look_up(1, steps), _look_up(2, steps), _exp2(log2_radius)
    real = _add(cos, _add(_multiply(cos, versine), _scale(_multiply(sin, sine), -1)))
    imag = _add(sin, _add(_multiply(sin, versine), _multiply(cos, sine)))
    return _multiply(radius, real), _multiply(radius, imag)


def _logarithm(z: Array, turns: Array) -> tuple[Pair, Pair]:
    """log₂|z| and arg z in turns: one Newton step from their rounded values."""
    size, turns = jax.lax.optimization_barrier((jnp.log2(abs(z)), turns))
    size, turns = jnp.add(*_halves(size)), jnp.add(*_halves(turns))
    zero = jnp.zeros_like(size)
    if not jnp.iscomplexobj(z):
        high, low = _exp2((size, zero))
        return (size, ((abs(z) - high) - low) / abs(z) / math.log(2)), (turns, zero)
    real, imag = _polar((size, zero), (turns, zero))
    miss = jax.lax.complex((z.real - real[0]) - real[1], (z.imag - imag[0]) - imag[1]) / z
    return (size, miss.real / math.log(2)), (turns, miss.imag / math.tau)


def root(z: Array, turns: Array, winding: Array, alpha: Array) -> Pair:
    """exp((log z + 2πi winding)/α) as a complex pair, given `turns` near arg z / 2π."""
    # The compiler would cancel (x + c) − c if it saw a constant c.
    z, turns, winding, alpha = jax.lax.optimization_barrier((z, turns, winding, alpha))
    size, angle = _logarithm(z, turns)
    real, imag = _polar(_divide(size, alpha), _divide(_add(angle, (winding, 0.0)), alpha))
    return jax.lax.complex(real[0], imag[0]), jax.lax.complex(real[1], imag[1])
