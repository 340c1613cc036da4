import contextlib
import math
import pickle
import re
import tracemalloc

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fracjax.models import Expression, ExpressionError

VALUES = {"x": 2.0, "lambda": 3, "β": 0.5, "µ": 7.0, "beta": 1.5, "t": 4}
fuzz = settings(max_examples=400, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("lambda * β + µ", 8.5),
        ("-x ** 2", -4),
        ("x ^ lambda ^ 2", 512),
        ("1 + x ^ 2 * 3", 13),
        ("x ** -1", 0.5),
        ("lambda ** -x", 1 / 9),
        ("(-x) ** lambda", -8),
        ("12 / x / lambda - 1 - 1", 0),
        ("1e-1 + .5 +\n 2.", 2.6),
        ("cos(pi * t) + sin(0) + tanh(0) + log(exp(x)) + sqrt(t) + abs(-x)", 7),
        ("min(x, lambda, β) + max(x, t)", 4.5),
        ("step(t - 4) + 2 * step(t - 3)", 2),
        ("sigmoid(x) + sigmoid(-1000 * x)", 1 / (1 + math.exp(-2))),
        ("1 / (x - 2)", math.inf),
        ("(-x) ** β", math.nan),
        (" + ".join(["x"] * 2000), 4000),
    ],
    ids=lambda value: str(value)[:30],
)
def test_values(text, value):
    assert_allclose(Expression(text, VALUES)(VALUES), value, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x * bta", "at character 5: unknown name 'bta'. Did you mean 'beta'?"),
        ("X", "Did you mean 'x'?"),
        ("sqr(x)", "Did you mean 'sqrt'?"),
        ("2x", "Write * to multiply"),
        ("beta(x + 1)", "Write * to multiply"),
        ("(x + 1", "never closed"),
        ("x +", "found the end"),
        ("exp(x, 1)", "one argument, got 2"),
        ("max(x)", "two or more"),
        ("exp", "is a function"),
        ("t > 3", "step("),
        ("x − 1", "Write - to subtract"),
        ("x / (1 - 1)", "divides by zero"),
        ("9**9**9**9", "finite"),
        ("9" * 400, "finite"),
        ("x.real", "not allowed"),
        ("__import__('os')", "unknown function"),
        (" ", "empty"),
        (None, "must be text"),
        ("(" * 4000 + "x" + ")" * 4000, "nested more than 50"),
        ("-" * 4000 + "x", "nested more than 50"),
        ("x^" * 4000 + "x", "nested more than 50"),
        ("x+" * 5000 + "x", "the limit is 10,000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_errors_name_the_place_and_the_cure(text, message):
    with pytest.raises(ExpressionError, match=re.escape(message)) as caught:
        Expression(text, VALUES)
    assert len(str(caught.value)) < 300


@pytest.mark.parametrize(
    "text",
    ["9**9**9**9", "9" * 9000, "1e" + "9" * 9000, "y" * 9000, "exp(" * 2000, "x" * 10**7],
    ids=lambda text: text[:10],
)
def test_a_refusal_takes_little_memory(text):
    tracemalloc.start()
    try:
        with pytest.raises(ExpressionError):
            Expression(text, VALUES)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_an_expression_is_a_value():
    expression = Expression("x * t", ["x", "y"])
    assert expression.names == {"x", "t"}
    assert (
        len({expression, Expression("x * t", ["x"]), pickle.loads(pickle.dumps(expression))}) == 1
    )
    assert expression != Expression("t * x", ["x"])
    assert Expression("pi", ["pi"])({"pi": 3}) == 3
    with pytest.raises(AttributeError):
        expression.text = "1"
    with pytest.raises(ExpressionError, match="needs a value for t"):
        expression({"x": 1})


@pytest.mark.parametrize(
    ("text", "p", "value", "slope"),
    [
        ("x ** p", 1.5, 0, 0),
        ("x ** p", 1.0, 0, 1),
        ("x ** p", 0.0, 1, 0),
        ("x ** p", 0.5, 0, 0),
        ("x * sqrt(p * x) + x ** 1", 2.0, 0, 1),
    ],
)
def test_powers_of_zero_keep_derivatives_finite(text, p, value, slope):
    def f(v):
        return Expression(text, ["x", "p"])({"x": v[0], "p": v[1]})

    everything = jax.jit(lambda v: (f(v), jax.grad(f)(v), jax.hessian(f)(v)))
    got, gradient, hessian = everything(np.array([0.0, p]))
    assert (got, *gradient) == (value, slope, 0)
    assert np.isfinite(hessian).all()


PIECES = [*VALUES, *"+-*/^(),. 09e", "**", "1e308", "exp(", "max(", "sqrt(", "step(", "pi"]


@fuzz
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_a_number_or_our_own_error(text):
    with contextlib.suppress(ExpressionError):
        assert isinstance(Expression(text, VALUES)(VALUES), float)


def _joined(parts):
    return (
        st.tuples(parts, st.sampled_from(["+", "-", "*", "/", "**"]), parts).map(" ".join)
        | parts.map("({})".format)
        | parts.map("-{}".format)
        | st.tuples(parts, parts).map(lambda pair: "max({}, {})".format(*pair))
    )


@fuzz
@given(st.recursive(st.sampled_from(["x", "β", "3.0", "0.25"]), _joined, max_leaves=8))
def test_precedence_is_that_of_python(text):
    try:
        expected = eval(text, {"x": 2.0, "β": 0.5})
        value = Expression(text, VALUES)(VALUES)
    except (ArithmeticError, TypeError, ExpressionError):
        return
    if isinstance(expected, float):
        assert_allclose(value, expected, rtol=1e-12, atol=1e-12)
