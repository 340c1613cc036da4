"""Dwell times, against closed forms, chains of stages and independent quadrature."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import fracjax
from benchmarks import _erlang
from fracjax import Caputo, Status, analysis
from fracjax.models import Dwell, Flow, Model, Stratum, renewal, stochastic_runs

thorough = pytest.mark.thorough
GAMMA = Dwell("gamma", mean=5, sd=2.7)
INFECTION = Flow("beta * S * I / N", "S", "I")


def epidemic(states="SIR", infection=INFECTION, seeded="I", beta=0.45, **flows):
    flows = {"infection": infection} | flows
    return Model(list(states), flows, {"beta": beta, "N": 1e5}, {"S": 99990, seeded: 10})


def after(dwell, source="I", target="R", share=None):
    return Flow(source=source, target=target, dwell=dwell, share=share)


# States on days 30 and 60, and R0. They are from the trapezoid rule on the survival form,
# extrapolated twice, and from product integration for Mittag-Leffler times.
REFERENCES = {
    "gamma": (
        epidemic(recovery=after(GAMMA)),
        {"S": [33330.74377226596, 14665.88751228249], "I": [28166.222167461336, 39.47547092711863]},
        2.25,
    ),
    "lognormal and Weibull": (
        epidemic(
            "SEIR",
            Flow("beta * S * I / N", "S", "E"),
            "E",
            onset=after(Dwell("lognormal", mean=4.2, sd=2), "E", "I"),
            recovery=after(Dwell("weibull", mean=5, sd=2.7)),
        ),
        {"S": [99557.55126346111, 86635.3072637661], "I": [117.76882321232536, 3490.4530998003297]},
        2.25,
    ),
    "shares": (
        epidemic(
            "SIRD",
            recovery=after(GAMMA, share=0.9),
            death=after({"distribution": "lognormal", "mean": 12, "sd": 6}, target="D", share=0.1),
        ),
        {
            "I": [31466.386692188542, 235.53790711361836],
            "D": [1535.4992570940137, 8856.868484984583],
        },
        2.565,
    ),
    "competing": (
        epidemic(
            recovery=after(GAMMA), isolation=Flow("(0.05 + 0.1 * step(t - 20)) * I", "I", "R")
        ),
        {"S": [71271.3518559223, 41914.43100874968], "I": [8971.201708429882, 269.7597009118628]},
        0.45 * (1 - (1 + 0.05 * 2.7**2 / 5) ** -((5 / 2.7) ** 2)) / 0.05,
    ),
    "renewal": (
        epidemic(
            infection=Flow("beta * onward * S / N", "S", "I"),
            beta=2.25,
            onward=after(Dwell("gamma", mean=5, sd=1.9)),
        ),
        {"S": [97775.62557881436, 25774.71239870397]},
        2.25,
    ),
    "Mittag-Leffler": (
        epidemic(recovery=after(Dwell("mittag_leffler", scale=3.5, order=0.75))),
        {
            "S": [94909.51751471827, 21434.24744686109],
            "I": [2118.4447122669226, 13168.199548950011],
        },
        None,
    ),
}
QUICK = ("lognormal and Weibull", "Mittag-Leffler")
NAMES = [pytest.param(x, marks=[thorough] * (x not in QUICK)) for x in REFERENCES]


@pytest.mark.parametrize("name", NAMES)
def test_the_references_hold_and_people_are_conserved(name):
    model, states, _ = REFERENCES[name]
    ys = fracjax.solve(model, model.initial_state(), [30, 60], Caputo(1), rtol=1e-10).ys
    for state, expected in states.items():
        np.testing.assert_allclose(ys[:, model.states.index(state)], expected, rtol=1e-8)
    np.testing.assert_allclose(ys.sum(axis=1), 1e5, rtol=1e-14)


@pytest.mark.parametrize("name", [*NAMES[:3], "competing", *NAMES[4:]])
def test_r0(name):
    model, _, r0 = REFERENCES[name]
    if r0 is None:
        with pytest.raises(analysis.AnalysisError, match="infinite mean"):
            analysis.reproduction_number(model)
    else:
        assert analysis.reproduction_number(model) == pytest.approx(r0, rel=1e-12)


def test_shares_hazards_renewal_and_events_match_a_chain_of_stages():
    for seed in range(2):
        problem, _, exact = _erlang.draw(np.random.default_rng(seed))
        ys = fracjax.solve(*problem, events=_erlang.EVENTS).ys
        assert np.all(abs(ys - exact) < 1e-8 * exact.max(axis=0))


def survival(kind, a, b, ts):
    if kind == "mittag_leffler":
        return np.asarray(fracjax.mittag_leffler(-((ts / a) ** b), b))
    if kind == "gamma":
        return stats.gamma.sf(ts, (a / b) ** 2, scale=b**2 / a)
    if kind == "lognormal":
        return stats.lognorm.sf(ts, np.sqrt(np.log1p((b / a) ** 2)), scale=a**2 / np.hypot(a, b))
    cv = lambda k: np.sqrt(special.gamma(1 + 2 / k) / special.gamma(1 + 1 / k) ** 2 - 1)  # noqa: E731
    shape = optimize.brentq(lambda k: cv(k) - b / a, 0.2, 9, xtol=1e-15)
    return stats.weibull_min.sf(ts, shape, scale=a / special.gamma(1 + 1 / shape))


def cohort(kind):
    names = ("scale", "order") if kind == "mittag_leffler" else ("mean", "sd")
    dwell = Dwell(kind, **dict(zip(names, "ab", strict=True)))
    return Model(["I", "R"], {"out": after(dwell)}, ["a", "b"])


@pytest.mark.parametrize(
    ("kind", "ends"),
    [
        ("lognormal", [0.4, 6]),
        pytest.param("gamma", [0.4, 6], marks=thorough),
        pytest.param("weibull", [0.7, 6], marks=thorough),
        pytest.param("mittag_leffler", [0.4, 1], marks=thorough),
    ],
)
def test_a_batch_follows_the_survival_function_to_the_limits_and_fails_past_them(kind, ends):
    ts, b = np.linspace(0.1, 100, 50), np.array([*ends, 0.9 * ends[0]])
    found = fracjax.solve_batch(
        cohort(kind), [1.0, 0], ts, Caputo(1), {"a": 2, "b": b}, throw=False
    )
    assert found.status.tolist() == [0, 0, Status.INVALID_INPUT]
    np.testing.assert_allclose(
        found.ys[:2, :, 0], [survival(kind, 2, x, ts) for x in ends], 0, 1e-9
    )


@thorough
@pytest.mark.parametrize("kind", ["gamma", "lognormal", "weibull", "mittag_leffler"])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_the_mean_sd_and_order(kind, mode):
    ts, x = np.array([0.5, 2, 7]), np.array([2, 0.8])

    def left(x):
        args = {"a": x[0], "b": x[1]}
        return fracjax.solve(cohort(kind), [1.0, 0], ts, Caputo(1), args).ys[:, 0]

    steps = 1e-5 * np.eye(2)
    exact = [(survival(kind, *(x + h), ts) - survival(kind, *(x - h), ts)) / 2e-5 for h in steps]
    np.testing.assert_allclose(mode(left)(x).T, exact, 0, 1e-8)


@thorough
def test_a_competing_rate_never_overflows_and_settles_at_the_equilibrium():
    flows = {"birth": Flow("0.5 * N", target="S"), "recovery": after(GAMMA)}
    model = epidemic(beta=2, **flows, **{f"d{x}": Flow(f"0.5 * {x}", x) for x in "SIR"})
    solution = fracjax.solve(model, model.initial_state(), [3000], Caputo(1))
    np.testing.assert_allclose(solution.ys, analysis.endemic_equilibria(model), 1e-8)
    rates = model.flow_rates(solution.ts, solution.ys, outflows=solution.outflows)
    np.testing.assert_allclose(rates["recovery"], 0.5 * solution.ys[:, 2], 1e-6)


@thorough
def test_a_wave_that_would_grow_from_the_error_is_a_failure_but_an_imported_one_is_not():
    model = epidemic(
        infection=Flow("(0.5 * step(20 - t) + 0.6 * step(t - 90)) * S * (I + beta) / N", "S", "I"),
        recovery=after(Dwell("gamma", mean=4, cv=0.5)),
    )
    given = model, model.initial_state(), [300], Caputo(1)
    assert fracjax.solve(*given, {"beta": 0.0}, throw=False).status == Status.REGROWN
    assert fracjax.solve(*given, {"beta": 0.01}).ys[0, 2] > 8e4


@thorough
def test_groups_have_their_own_numbers():
    model = Model(
        ["I", "R"],
        {"out": after(Dwell("gamma", mean="stay", sd=2))},
        {"stay": [3, 6]},
        {"I": 1},
        strata={"age": Stratum(("young", "old"))},
    )
    ys = fracjax.solve(model, model.initial_state(), [4], Caputo(1)).ys
    np.testing.assert_allclose(ys[0, :2], survival("gamma", np.array([3, 6]), 2, 4), 1e-8)


def test_growth_rate_and_generation_interval():
    for r0 in (0.6, 2.0):
        # Wallinga and Lipsitch (2007), for a gamma generation interval.
        exact = (r0 ** (2 / 5) ** 2 - 1) * 5 / 2**2
        found = analysis.growth_rate(renewal, {"beta": r0}, y=[1e5, 0, 0])
        assert found == pytest.approx(exact, rel=1e-9)
    seir, y = REFERENCES["lognormal and Weibull"][0], [1e5, 0, 0, 0]
    rate = analysis.growth_rate(seir, y=y)

    def discounted(*law):
        return integrate.quad(lambda t: np.exp(-rate * t) * survival(*law, t), 0, 99)[0]

    r = 0.45 * (1 - rate * discounted("lognormal", 4.2, 2)) * discounted("weibull", 5, 2.7)
    assert r == pytest.approx(1, rel=1e-8)
    assert analysis.growth_rate(seir, {"beta": 0.1}, y=y) == 0
    interval = 4.2 + (5**2 + 2.7**2) / (2 * 5)
    assert analysis.generation_interval(seir, y=y) == pytest.approx(interval, rel=1e-10)
    with pytest.raises(analysis.AnalysisError, match="does not decide stability"):
        analysis.stability(seir, y, Caputo(1))


def test_stochastic_runs_draw_each_persons_time():
    model = Model(
        list("IRD"),
        {
            "recovery": after(GAMMA, share=0.7),
            "death": after(Dwell("mittag_leffler", scale=9, order=0.8), target="D", share=0.3),
            "loss": Flow("0.1 * I", "I"),
        },
    )
    ts, halve = np.array([2.0, 5, 10]), (3.0, lambda t, y: y * [0.5, 1, 1])
    runs = stochastic_runs(model, [1000, 0, 0], ts, runs=200, impulses=[halve])
    left = 0.7 * survival("gamma", 5, 2.7, ts) + 0.3 * survival("mittag_leffler", 9, 0.8, ts)
    left *= np.exp(-0.1 * ts) * np.where(ts > 3, 0.5, 1)
    errors = np.sqrt(1000 * left * (1 - left) / 200)
    assert np.all(abs(runs.ys[..., 0].mean(axis=0) - 1000 * left) < 4 * errors)


@thorough
@pytest.mark.parametrize("name", ["gamma", "renewal"])
def test_the_chance_of_extinction_is_that_of_the_branching_process(name):
    shape = (5 / 2.7) ** 2
    offspring = {
        "gamma": lambda q: (1 + 2.25 * (1 - q) / shape) ** -shape,
        "renewal": lambda q: np.exp(2.25 * (q - 1)),
    }[name]
    runs = stochastic_runs(REFERENCES[name][0], [1e5, 1, 0], [30], runs=4000)
    chance = optimize.brentq(lambda q: offspring(q) - q, 0, 0.9)
    assert np.mean(runs.ys[:, 0, 1] == 0) == pytest.approx(chance, abs=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Dwell("gamma", mean=5, sd=0.5), "`lag`"),
        (lambda: Dwell("weibull", mean=5, cv=0.3), "at least 0.35"),
        (lambda: Dwell("gamma", mean=-5, sd=2), "mean must be positive"),
        (lambda: Dwell("gamma", mean=5, sd=0), "sd must be positive"),
        (lambda: Dwell("exponential", mean=5, sd=2), "takes `mean`"),
        (lambda: Dwell("gama", mean=5, sd=2), "gamma"),
        (lambda: Flow("I", "I", dwell=GAMMA), "not both"),
        (lambda: Flow(target="I", dwell=GAMMA), "needs a source"),
        (lambda: Flow("I", "I", share=0.5), "Only a flow with a `dwell`"),
        (lambda: epidemic(a=after(GAMMA), b=after(GAMMA)), "must add to 1"),
        (lambda: epidemic(a=after(GAMMA, share=0.9)), "must add to 1"),
        (lambda: epidemic(a=after(Dwell("exponential", mean="t"))), "cannot change with time"),
        (lambda: renewal.replace(changes={9: {"generation_sd": 1}}), "within a dwell time"),
        (lambda: fracjax.solve(renewal, [9, 1, 0], [1], Caputo(0.9)), "Mittag-Leffler dwell"),
        (lambda: renewal(0, jnp.ones(3)), "Pass the model itself"),
        (lambda: analysis.reproduction_number(renewal, {"generation_sd": 0.1}), "'onward'.*lag"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_model_with_dwell_times_is_equal_by_content():
    assert pickle.loads(pickle.dumps(renewal)) == renewal.replace()
    assert epidemic(a=after(GAMMA)) != epidemic(a=after(Dwell("gamma", mean=5, sd=2)))
