import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fracjax import AtanganaBaleanu, Caputo, TimeScaled, analysis, models
from fracjax.analysis import AnalysisError
from fracjax.analysis._stability import _roots_on_the_right
from fracjax.models import Flow, Model, reservoir, seir, seqir, sidarthe, sir, sirc


def variant(model, parameters=None, **flows):
    return model.replace(
        flows=model.flows | flows, parameters=model.parameters | (parameters or {})
    )


SIRS = variant(sir, {"w": 0.02}, waning=Flow("w * R", "R", "S"))
MALARIA = Model(
    ["Sh", "Ih", "Sv", "Iv"],
    {
        "bitten": Flow("a * Sh * Iv / (Sh + Ih)", "Sh", "Ih"),
        "biting": Flow("b * Sv * Ih / (Sh + Ih)", "Sv", "Iv"),
        "recovery": Flow("r * Ih", "Ih", "Sh"),
        "hatching": Flow("g * (Sv + Iv)", target="Sv"),
        "death_S": Flow("g * Sv", "Sv"),
        "death_I": Flow("g * Iv", "Iv"),
    },
    {"a": 0.2, "b": 0.15, "r": 0.05, "g": 0.1},
    {"Sh": 99, "Ih": 1, "Sv": 990, "Iv": 10},
)
LOGISTIC = Model(
    ["S", "I", "D"],
    {
        "birth": Flow("r * S * (1 - S / K)", target="S"),
        "infection": Flow(lambda v: v["beta"] * v["S"] * v["I"], "S", "I"),
        "ageing": Flow("mu * S", "S", "D"),
        "death": Flow("m * I", "I", "D"),
    },
    {"r": 0.5, "K": 1e4, "beta": 1e-4, "mu": 0.1, "m": 0.2},
    {"S": 10, "I": 1},
)


@pytest.mark.parametrize(
    ("model", "states", "flows"),
    [
        (sir, "I", "infection"),
        (SIRS, "I", "infection"),
        (seir, "E I", "infection"),
        (seqir, "E", "infection"),
        (sirc, "I", "infection reinfection"),
        (reservoir, "E I A M", "infection"),
        (sidarthe, "I D A R", "infection"),
        (MALARIA, "Ih Iv", "bitten biting"),
        (variant(sir, relapse=Flow("0.1 * R", "R", "I")), "I R", "infection"),
        (variant(sir, vertical=Flow("0.1 * I", target="I")), "I", "infection vertical"),
        (variant(seir, boost=Flow("E * I", "E", "I")), "E I", "infection"),
        (variant(sir, {"beta": 0}), "I", "infection"),
        (variant(sir, infection=Flow("step(t - 50) * S * I", "S", "I")), "I", "infection"),
    ],
)
def test_infection_is_inferred(model, states, flows):
    assert analysis.infection(model) == (tuple(states.split()), tuple(flows.split()))


def test_infection_can_be_declared_where_it_cannot_be_inferred():
    flows = {"birth": Flow("3 * I", target="I"), "death": Flow("2 * I", "I")}
    model = Model(["I"], flows, initial={"I": 1})
    with pytest.raises(AnalysisError, match="which states are infected"):
        analysis.reproduction_number(model)
    with pytest.raises(AnalysisError, match="which flows are new"):
        analysis.reproduction_number(model.replace(infected=["I"]))
    declared = variant(model, birth=Flow("3 * I", target="I", new_infection=True))
    assert_allclose(analysis.reproduction_number(declared), 1.5)


@pytest.mark.parametrize(
    ("model", "expected", "within"),
    [
        (sir, 1.7 / 0.45, 1e-13),
        (seqir, 0.359916, 5e-7),
        (reservoir, 2.48293, 5e-6),
        (sirc, 0.15 * 345 / 0.68, 1e-11),
        (MALARIA, (0.2 * 0.15 * 10 / (0.05 * 0.1)) ** 0.5, 1e-12),
        (LOGISTIC, 1e-4 * 8000 / 0.2, 1e-12),
    ],
)
def test_basic_reproduction_number(model, expected, within):
    assert abs(analysis.reproduction_number(model) - expected) < within


def test_sidarthe_has_the_published_number_in_each_phase():
    model = sidarthe.replace(changes=models.SIDARTHE_CHANGES)
    numbers = analysis.reproduction_number(model, t=[4, 12, 22, 28, 38, 39])
    assert_allclose(numbers, [2.38, 1.66, 1.80, 1.60, 0.99, 0.85], atol=0.005)


def test_disease_free_equilibria():
    y = analysis.disease_free_equilibrium(seqir)
    assert_allclose(y[:3], [2.349074, 0, 0.022350], atol=5e-7)
    assert_allclose(seqir(0, np.asarray(y)), 0, atol=1e-16)
    assert_allclose(analysis.disease_free_equilibrium(sir, y0=[700, 13, 50]), [763, 0, 0])
    assert_allclose(analysis.disease_free_equilibrium(LOGISTIC), [8000, 0, np.inf])


def test_a_closed_population_settles_but_its_r0_is_that_of_the_start():
    model = variant(SIRS, {"v": 0.0}, vaccination=Flow("v * S", "S", "R"))

    @jax.jit
    @jax.value_and_grad
    def number(v):
        settled = analysis.disease_free_equilibrium(model, {"v": v})
        return analysis.reproduction_number(model, {"v": v}, y=settled)

    assert_allclose(analysis.reproduction_number(model, {"v": 0.03}), 1.7 / 0.45)
    assert not analysis.settles(model, {"v": 0.03}) and analysis.settles(seqir)
    for v in (0.0, 1e-6, 0.03, 50.0):
        exact = 1.7 / 0.45 * 0.02 / (0.02 + v)
        assert_allclose(number(v), (exact, -exact / (0.02 + v)), rtol=1e-8)


def test_sensitivity_indices_follow_the_closed_form():
    p = seqir.parameters
    leaving_e, leaving_s = p["gamma"] + p["mu"] + p["eta"] + p["sigma"], p["tau"] + p["mu"]
    exact = dict.fromkeys(p, 0.0) | {"beta": 1, "Lambda": 1, "tau": -p["tau"] / leaving_s}
    exact |= {name: -p[name] / leaving_e for name in ("gamma", "eta", "sigma")}
    exact["mu"] = -p["mu"] / leaving_e - p["mu"] / leaving_s
    indices = analysis.sensitivity_indices(seqir)
    assert list(indices) == list(p)
    assert_allclose(list(indices.values()), list(exact.values()), atol=1e-12)


def test_hosts_and_vectors_have_two_derivatives():
    def number(a):
        return analysis.reproduction_number(MALARIA, {"a": a}, y=[100, 0, 1000, 0])

    assert_allclose(jax.jit(jax.hessian(number))(0.2), -(60**0.5) / (4 * 0.2**2), rtol=1e-9)


def test_the_number_during_an_outbreak_uses_the_whole_population():
    total = Flow(lambda v: 1.7 * v["S"] * v["I"] / jnp.stack([v[k] for k in "SIR"]).sum(), "S", "I")
    ys = np.array([[762, 1, 0], [300, 363, 100], [20, -1e-12, 743]])
    for model in (sir, variant(sir, infection=total)):
        numbers = analysis.reproduction_number(model, y=ys, t=[0, 5, 90])
        assert_allclose(numbers, 1.7 / 0.45 * ys[:, 0] / 763, rtol=1e-12)


def test_a_batch_marks_only_its_failures():
    batch = jax.jit(jax.vmap(lambda gamma: analysis.reproduction_number(sir, {"gamma": gamma})))
    assert_allclose(batch(np.array([0.5, 0.0, -1.0, 1.7])), [3.4, np.nan, np.nan, 1.0])


def test_a_kink_at_zero_is_read_from_above():
    model = variant(sir, infection=Flow("beta * S * max(0, I) / N", "S", "I"))
    assert_allclose(analysis.reproduction_number(model), 1.7 / 0.45)


@pytest.mark.parametrize(
    ("model", "args", "message"),
    [
        (sir, {"gamma": 0}, "never end"),
        (sir, {"beta": -1}, "signs"),
        (sir, {"beta": [1, 2]}, "one finite number"),
        (sir, {"beat": 1}, "Did you mean 'beta'"),
        (sir.replace(initial=None), None, "give `y0`"),
        (variant(sir, infection=Flow("S * I ** 0.9", "S", "I")), None, "no finite slope"),
    ],
)
def test_an_undefined_number_is_refused(model, args, message):
    with pytest.raises(ValueError, match=message):
        analysis.reproduction_number(model, args)


def test_without_a_disease_free_equilibrium_r0_is_that_of_the_start():
    importing = variant(sir, arrival=Flow(0.1, target="I"))
    assert_allclose(analysis.reproduction_number(importing), 1.7 / 0.45)
    for model, args in [(importing, None), (seqir, {"mu": 0})]:
        assert not analysis.settles(model, args)
        with pytest.raises(AnalysisError, match="no disease-free"):
            analysis.disease_free_equilibrium(model, args)


def test_endemic_equilibria_match_closed_forms():
    assert analysis.endemic_equilibria(seqir).shape == (0, 6)
    assert analysis.endemic_equilibria(sir).shape == (0, 3)
    assert analysis.endemic_equilibria(SIRS, {"beta": 0.45}).shape == (0, 3)
    p = seqir.parameters | {"beta": 0.5}
    s = (p["gamma"] + p["mu"] + p["eta"] + p["sigma"]) / 0.5
    (y,) = analysis.endemic_equilibria(seqir, p)
    assert_allclose(y[:2], [s, (p["Lambda"] / s - p["tau"] - p["mu"]) / 0.5], rtol=1e-11)
    for beta in (1.7, 0.45001):
        s = 763 * 0.45 / beta
        exact = [[s, (763 - s) * 0.02 / 0.47, (763 - s) * 0.45 / 0.47]]
        assert_allclose(analysis.endemic_equilibria(SIRS, {"beta": beta}), exact, rtol=1e-8)
    assert_allclose(analysis.endemic_equilibria(LOGISTIC), [[2000, 3000, np.inf]])
    (y,) = analysis.endemic_equilibria(reservoir)
    assert_allclose(y[0], 8_266_000 / analysis.reproduction_number(reservoir), rtol=1e-10)
    (y,) = analysis.endemic_equilibria(MALARIA)
    assert_allclose([y[:2].sum(), y[2:].sum(), y[1]], [100, 1000, 100 * 59 / 61.5])


def test_both_branches_of_a_backward_bifurcation_are_found():
    model = Model(
        ["S", "I"],
        {
            "infection": Flow("0.8 * S * I * (1 + 5 * I)", "S", "I"),
            "recovery": Flow("I", "I", "S"),
        },
        initial={"S": 0.9, "I": 0.1},
    )
    ys = analysis.endemic_equilibria(model)
    assert_allclose(ys[:, 1], np.roots([-4, 3.2, -0.2]))
    verdicts = [analysis.stability(model, y, Caputo(0.9)).verdict for y in [*ys, [1, 0]]]
    assert verdicts == ["stable", "unstable", "stable"]


def test_each_strain_has_its_own_equilibrium():
    flows = {f"catch_{k}": Flow(f"{b} * S * {k}", "S", k) for k, b in (("A", 2), ("B", 4))}
    flows |= {f"clear_{k}": Flow(k, k, "S") for k in "AB"}
    model = Model(["S", "A", "B"], flows, initial={"S": 1})
    assert_allclose(analysis.endemic_equilibria(model), [[0.25, 0, 0.75], [0.5, 0.5, 0]])
    assert_allclose(analysis.next_generation_matrix(model), [[2, 0], [0, 4]], atol=1e-14)


def test_stability_changes_at_the_threshold():
    unequal = Caputo([0.9, 0.5, 0.6, 0.7, 0.8, 0.5])
    y = analysis.disease_free_equilibrium(seqir)
    for operator in (Caputo(0.8), unequal, TimeScaled(unequal, 7.0)):
        assert analysis.stability(seqir, y, operator).verdict == "stable"
        assert analysis.stability(seqir, y, operator, {"beta": 0.5}).verdict == "unstable"
    assert analysis.stability(sir, [763, 0, 0], Caputo(0.8)).verdict == "unstable"
    assert analysis.stability(sir, [100, 0, 663], Caputo(0.8)).verdict == "undecided"


def test_a_spiral_is_stable_below_its_critical_order():
    (y,) = analysis.endemic_equilibria(SIRS)
    force = 1.7 * y[1] / 763
    exact = np.linalg.eigvals([[-force - 0.02, -0.47], [force, 0]])
    critical = abs(np.angle(exact[0])) * 2 / np.pi
    result = analysis.stability(SIRS, y, Caputo(critical - 1e-3))
    assert result.verdict == "stable"
    assert_allclose(result.critical_order, critical)
    assert_allclose(np.sort_complex(result.eigenvalues), np.sort_complex(exact))
    assert analysis.stability(SIRS, y, Caputo(critical)).verdict == "undecided"
    assert analysis.stability(SIRS, y, Caputo(critical + 1e-3)).verdict == "unstable"


def test_roots_under_unequal_orders_match_those_of_the_polynomial():
    """With orders n/10 the determinant is a polynomial in s^(1/10), so a companion matrix."""
    random, counts = np.random.default_rng(1), set()
    for _ in range(40):
        tenths = random.integers(1, 20, 3)
        jacobian = (random.normal(size=(3, 3)) - np.eye(3)) * 10 ** random.uniform(-2, 2, (3, 1))
        last = np.cumsum(tenths) - 1
        companion = np.eye(tenths.sum(), k=1)
        companion[last] = 0
        companion[np.ix_(last, last - tenths + 1)] = jacobian
        count = np.sum(abs(np.angle(np.linalg.eigvals(companion))) < np.pi / 20)
        assert _roots_on_the_right(jacobian, tenths / 10) == count
        counts.add(count)
    assert counts >= {0, 1, 2}


def test_stability_refuses_what_it_cannot_decide():
    with pytest.raises(AnalysisError, match="not an equilibrium.* Q "):
        analysis.stability(seqir, [2.349074, 0, 0, 0, 0, 0], Caputo(0.9))
    with pytest.raises(AnalysisError, match="AtanganaBaleanu"):
        analysis.stability(sir, [763, 0, 0], AtanganaBaleanu(0.9))
    with pytest.raises(ValueError, match="1 or 3 orders"):
        analysis.stability(sir, [763, 0, 0], Caputo([0.9, 0.8]))


def test_positivity():
    assert all(analysis.positivity(model) for model in [*models.BUILT_IN.values(), MALARIA])
    campaign = variant(sir, {"doses": 0}, vaccination=Flow("doses", "S", "R"))
    assert analysis.positivity(campaign)
    campaign = campaign.replace(changes={10: {"doses": 5}})
    result = analysis.positivity(campaign)
    assert not result and list(result.counterexamples) == ["S"]
    t, y = result.counterexamples["S"]
    assert t > 10 and y[0] == 0 and campaign(t, y)[0] < 0
    assert list(analysis.positivity(sirc, {"sigma": 1.5}).counterexamples) == ["R"]


def test_population_bound():
    bound = analysis.population_bound
    assert bound(sir) == 763
    assert bound(MALARIA) == 1100
    assert_allclose(bound(seqir), 0.02537 / 0.0106, rtol=1e-12)
    assert_allclose(bound(seqir, y0=np.zeros(6)), 0.02537 / 0.0106, rtol=1e-12)
    assert bound(seqir, y0=np.ones(6)) == 6
    assert bound(reservoir) == 8_266_000
    assert bound(seqir, {"mu": 0}) == np.inf
    assert bound(LOGISTIC) == np.inf
    assert_allclose(bound(LOGISTIC, states=["S"]), 8000, rtol=1e-12)
