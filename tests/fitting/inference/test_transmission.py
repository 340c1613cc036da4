"""Reproduction numbers over rows of values, side by side for small models and in turn for large."""

import functools

import jax
import numpy as np
import pytest

import fitting
from fitting._inference.search import transmission
from fitting._studies.resolution import resolve
from fracjax._jax.lapack import _holds_stack
from fracjax.models import Flow, Model


@pytest.mark.parametrize("count", [2, 12])
def test_a_chain_of_infectious_stages(count):
    stages = [f"I{k}" for k in range(count)]
    flows = {"infection": Flow(f"beta * S * ({' + '.join(stages)})", "S", "I0")}
    for stage, following in zip(stages, [*stages[1:], "R"], strict=True):
        flows[f"from_{stage}"] = Flow(f"gamma * {stage}", stage, following)
    model = Model(["S", *stages, "R"], flows, {"beta": 0.3, "gamma": 2.0})
    resolved = resolve(fitting.Study(model, {"beta": 0.3, "gamma": 2.0}, {"S": 0.99, "I0": 0.01}))
    plan, rows, ts = resolved.plan, resolved.values[None], np.arange(2.0)
    states = np.zeros((1, 1, 2, count + 2))
    states[..., 0] = [1, 0.5]
    np.testing.assert_allclose(transmission.basic_numbers(plan, rows), 0.15 * count)
    (course,) = transmission.courses(plan, rows, ts, states)
    np.testing.assert_allclose(course.reproduction[0], [0.15 * count, 0.075 * count])

    region = plan.regions[0]
    along = functools.partial(transmission._course, region.rhs)
    program = jax.make_jaxpr(along)(rows[0, list(region.numbers)], ts, states[0, 0])
    assert any(map(_holds_stack, program.eqns)) == (count == 2), "large stacks can hang"
