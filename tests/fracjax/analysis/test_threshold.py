"""R0 against closed forms with lags, and against what a small seed does."""

import numpy as np
import pytest

import fracjax
from fracjax import analysis
from fracjax.models import Flow, Model, sir

INFECTION = Flow("beta * S * I", "S", "I")
EARLIER = "beta * lag(S, tau) * lag(I, tau)"


def lagged(states, **flows):
    text = " ".join(str(flow.rate) for flow in flows.values())
    numbers = {"beta": 0.5, "tau": 4.0, "gamma": 0.2, "p": 0.7}
    used = {name: x for name, x in numbers.items() if name in text}
    return Model(states, flows, used, initial=dict.fromkeys(states, 0.0) | {"S": 1.0})


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (lagged([*"SIR"], infection=INFECTION, recovery=Flow(EARLIER, "I", "R")), 0.5 * 4),
        (
            lagged(
                [*"SEIR"],
                infection=Flow("beta * S * I", "S", "E"),
                onset=Flow(EARLIER, "E", "I"),
                recovery=Flow("gamma * I", "I", "R"),
            ),
            0.5 / 0.2,
        ),
        (
            lagged(
                [*"SIR"],
                infection=INFECTION,
                isolation=Flow(f"p * exp(-gamma * tau) * {EARLIER}", "I", "R"),
                recovery=Flow("gamma * I", "I", "R"),
            ),
            0.5 * (1 - 0.7 * np.exp(-0.2 * 4)) / 0.2,
        ),
    ],
    ids=["fixed infectious period", "fixed latent period", "isolation"],
)
def test_fixed_periods(model, exact):
    assert analysis.reproduction_number(model) == pytest.approx(exact, rel=1e-7)


def random_model(random):
    """Three infected states, with random routes between them and random infectiousness."""
    infected = ["A", "B", "C"]
    flows = {
        f"infection_{to}": Flow(f"beta * w_{to} * S * lag({by}, tau)", "S", to)
        for to, by in zip("AB", [*random.permutation(infected)], strict=False)
    }
    flows |= {f"recovery_{x}": Flow(f"r_{x} * {x}", x, "R") for x in infected}
    flows |= {f"move_{x}": Flow(f"m_{x} * {x}", x, to) for x, to in ("AB", "BC")}
    numbers = dict.fromkeys(["beta", "tau", "w_A", "w_B", "r_A", "r_B", "r_C", "m_A", "m_B"], 0.5)
    initial = {"S": 1.0, "R": 0.0} | dict.fromkeys(infected, 1e-14)
    return Model(["S", *infected, "R"], flows, numbers, initial=initial)


@pytest.mark.parametrize("seed", range(2))
def test_a_small_seed_grows_just_if_r0_is_above_one(seed):
    random = np.random.default_rng(seed)
    model = random_model(random)
    for number in [0.9, 1.1] * 4:
        args = {name: random.uniform(0.2, 1) for name in model.parameters}
        args["beta"] *= number / float(analysis.reproduction_number(model, args))
        given = model, model.initial_state(args), [40, 80], fracjax.Caputo(1.0), args
        early, late = fracjax.solve(*given, delays=model.delays).ys[:, 1:4].sum(axis=1)
        assert (late > early) == (number > 1)


@pytest.mark.parametrize(
    ("operator", "threshold"),
    [
        (fracjax.Caputo(0.8), True),
        (fracjax.AtanganaBaleanu(0.8), True),
        (fracjax.Prabhakar(0.9, 0.9, 1, -0.2), False),
    ],
)
def test_where_r0_is_no_threshold(operator, threshold):
    assert analysis.r0_is_threshold(operator) == threshold
    args = {"beta": 0.24, "gamma": 0.2, "N": 1.0}
    infected = fracjax.solve(sir, [1, 1e-12, 0], [300, 600], operator, args).ys[:, 1]
    assert (infected[1] > 1.5 * infected[0]) == threshold
