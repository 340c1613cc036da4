import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracjax
from fracjax.models import BUILT_IN, SIDARTHE_CHANGES, Flow, Model, seir, sidarthe, sir
from tests.reference import CASES, RATES, relative_error

DEFAULTS = {
    "sir": "sir-caputo-fabrizio",
    "seqir": "seqir-benchmark",
    "sirc": "sirc-multi-order",
    "reservoir": "reservoir-abc",
    "sidarthe": "sidarthe-interventions",
}


@pytest.mark.parametrize("name", DEFAULTS)
def test_built_in_models_have_the_reference_equations_and_values(name):
    model, case = BUILT_IN[name], CASES[DEFAULTS[name]]
    assert model.parameters == case["parameters"]
    assert_allclose(model.initial_state(), case["y0"], rtol=1e-15)
    random = np.random.default_rng(0)
    y, args = random.random(len(model.states)), {key: random.random() for key in model.parameters}
    assert_allclose(model(0, y, args), RATES[name](0, y, args), atol=1e-14)


def test_seir_and_defaults_that_fill_in():
    assert_allclose(seir(0, [50, 4, 10, 36], {"N": 100}), [-8.5, 4.5, -0.5, 4.5])
    assert_allclose(seir.initial_state({"N": 100}), [99, 0, 1, 0])


def test_sidarthe_through_its_six_phases():
    case, model = CASES["sidarthe-interventions"], sidarthe.replace(changes=SIDARTHE_CHANGES)
    assert model.changes == {change["time"]: change["parameters"] for change in case["changes"]}
    assert sidarthe.breaks == ()

    def run(order, ts):
        y0, operator = model.initial_state(), fracjax.Caputo(order)
        return fracjax.solve(model, y0, ts, operator, breaks=model.breaks, rtol=1e-10).ys

    assert relative_error(run(0.9, case["ts"]), case["ys"]) < 1e-8
    last = np.asarray(run(1.0, np.linspace(70, 350, 5)))[-1]
    assert_allclose([100 * (1 - last[0]), 100 * last[-1]], [0.619, 0.060], atol=5e-4)


def test_a_change_holds_after_its_time_and_can_be_a_parameter():
    model = sir.replace(
        parameters=sir.parameters | {"cut": 0.5},
        changes={9: {"beta": 0.1}, 3: {"beta": "cut * beta"}},
    )
    assert model.breaks == (3, 9)
    times = np.array([0, 3, 3.1, 9, 10])
    assert_allclose(model.parameters_at(times, {"beta": 2})["beta"], [2, 2, 1, 1, 0.1])
    slope = jax.jit(jax.grad(lambda cut, t: model(t, [763, 1, 0], {"cut": cut})[1]))
    assert_allclose([slope(0.5, t) for t in (3.0, 4.0)], [0, 1.7])


def test_flow_rates_along_a_solution():
    def mixing(v):
        return v["S"] * v["I"] / jnp.sum(jnp.array([v["S"], v["I"]]))

    model = Model(["S", "I", "X"], {"mixing": Flow(mixing, "S", "I"), "birth": Flow(2, None, "S")})
    rates = model.flow_rates([0, 1], [[1, 1, 0], [1, 3, 0]])
    assert_allclose([rates["mixing"], rates["birth"]], [[0.5, 0.75], [2, 2]])
    assert_allclose(model(0, [1, 3, 0]), [1.25, 0.75, 0])


def test_single_precision_is_kept():
    assert jax.eval_shape(sir, 0.0, np.ones(3, np.float32)).dtype == np.float32


def test_models_are_values():
    twins = [sir, sir.replace(), copy.deepcopy(sir), pickle.loads(pickle.dumps(sir))]
    assert len(set(twins)) == 1
    assert sir != sir.replace(parameters=sir.parameters | {"N": 1})
    assert sir != sir.replace(changes={1: {"beta": 0}})
    # Arrays of rates follow the order of the flows, so it is part of the content.
    assert sir != sir.replace(flows=dict(reversed(sir.flows.items())))
    sir.parameters["N"] = 0
    assert sir.parameters["N"] == 763
    with pytest.raises(AttributeError, match="replace"):
        sir.name = "other"


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: sir(0, [1, 1, 1], {"gama": 1}), "unknown parameter 'gama'. Did you mean 'gamma'"),
        (lambda: sir(0, [1, 1, 1], [1.7, 0.45]), "`args` must be a mapping"),
        (lambda: sir(0, [1, 1, 1], {"beta": "2"}), "`beta` must be a real number"),
        (lambda: sir(0, [1, 1, 1], {"beta": [1, 2]}), "one number"),
        (lambda: sir(0, [1, 1]), "3 states"),
        (lambda: sir.replace(parameters=["beta", "gamma", "N"])(0, [1, 1, 1]), "value for beta"),
        (lambda: sir.replace(states="SIR"), "list of names"),
        (lambda: sir.replace(states=["S", "I", "R", "S"]), "twice"),
        (lambda: sir.replace(states=["S", "I", "R", "t"]), "kept for the time"),
        (lambda: sir.replace(states=["S", "I", "R", "N"]), "both a state and a parameter"),
        (lambda: sir.replace(states=["S", "I", "R", "a b"]), "not a name"),
        (lambda: sir.replace(states=[f"x{k}" for k in range(1001)]), "1,000 states"),
        (lambda: sir.replace(flows={"a": Flow("1", "s")}), "Flow 'a'.*Did you mean 'S'"),
        (lambda: sir.replace(flows={"a": Flow("bta", "S")}), "Flow 'a'.*Did you mean 'beta'"),
        (lambda: sir.replace(flows={"a": "beta"}), "Flow objects"),
        (lambda: sir.replace(initial={"S": "N - I"}), "initial value of S.*unknown name 'I'"),
        (lambda: sir.replace(initial={"S": np.nan}), "finite number"),
        (lambda: sir.replace(changes={1: {"Beta": 1}}), "t = 1.*Did you mean 'beta'"),
        (lambda: sir.replace(change={}), "Did you mean 'changes'"),
        (lambda: Flow("1"), "a source, a target or both"),
        (lambda: Flow("1", "S", "S"), "itself"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
