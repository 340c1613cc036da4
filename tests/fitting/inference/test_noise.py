"""Intervals, bands and forecasts under noise that the likelihood leaves out."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import fitting
from benchmarks._outbreaks import Outbreak, _by_chance, _ordinary, _persisting, outbreak
from benchmarks.coverage import study_of
from fitting import Fitted
from fitting._inference.noise.laplace import NoiseError
from fitting._inference.noise.model import MixedModel
from fitting._inference.search.objective import Objective
from fracjax.models import sir

pytestmark = pytest.mark.optimised
SETTING = Outbreak(100_000, 20, 0.6, 0.25, 1.0, np.arange(1.0, 61))


def counts_of(kind, seed):
    generator = np.random.default_rng(seed)
    if kind == "chance":
        return _by_chance(SETTING, generator)
    factors = _persisting(60, generator, 0.2, 0.75 * (kind == "correlated"))
    counts = generator.poisson(_ordinary(SETTING) * factors).astype(float)
    return counts.cumsum() if kind == "totals" else counts


def fitted(kind, seed, **options):
    study = study_of(kind, SETTING._replace(counts=counts_of(kind, seed)))
    return fitting.fit(study, starts=1, **options)


def holds(estimate, truth):
    return estimate.interval[0] <= truth <= estimate.interval[1]


@pytest.mark.parametrize(
    "kind",
    ["chance", *(pytest.param(k, marks=pytest.mark.thorough) for k in ("correlated", "totals"))],
)
def test_noise_that_passes_for_memory_is_not_taken_for_it(kind):
    results = [fitted(kind, seed, draws=60) for seed in range(8)]
    tests = [result.memory_test for result in results]
    assert sum(test.nominal_p_value < 0.05 for test in tests) >= 2
    assert sum(test.memory for test in tests) <= 1
    assert all(test.p_value >= test.nominal_p_value for test in tests)
    assert (
        sum(holds(r.parameters["beta"], 0.6) and holds(r.derived["R0"], 2.4) for r in results) >= 6
    )
    assert results[0].noise.totals == ("cases",) * (kind == "totals")
    assert ("by its increments" in tests[0].verdict) == (kind == "totals")


def test_only_the_intervals_change_and_the_result_is_saved_whole(tmp_path):
    auto, textbook = (fitted("chance", 0, intervals=kind) for kind in ("auto", "profile"))
    assert auto.aic == pytest.approx(textbook.aic, abs=1e-6) and textbook.noise is None
    assert auto.memory_test.outcome == textbook.memory_test.outcome
    ours, theirs = auto.parameters["beta"], textbook.parameters["beta"]
    assert (ours.estimate, ours.stderr) == pytest.approx((theirs.estimate, theirs.stderr), rel=1e-4)
    assert (ours.method, theirs.method) == ("noise", "profile")
    assert np.ptp(ours.interval) > 2 * np.ptp(theirs.interval) and auto.noise.chance[""] > 0.9
    ratios = auto.draws["beta"] / auto.draws["gamma"]
    assert auto.derived["R0"].median == pytest.approx(np.median(ratios), rel=1e-3)
    assert np.mean(ratios < auto.derived["R0"].interval[0]) == pytest.approx(0.025, abs=0.006)
    fitting.save_result(auto, tmp_path)
    loaded = fitting.load_result(tmp_path)
    assert loaded.noise.errors == auto.noise.errors and loaded.parameters == auto.parameters
    assert (loaded.noise.demographic[""] == auto.noise.demographic[""]).all()


def test_a_second_mode_is_found_where_demographic_noise_has_misled_the_likelihood():
    drawn = outbreak("chance", 6)
    result = fitting.fit(study_of("chance", drawn), compare=False, draws=60)
    r0 = result.derived["R0"]
    assert r0.estimate > 2 * drawn.beta / drawn.gamma
    assert r0.median == pytest.approx(drawn.beta / drawn.gamma, rel=0.05)


def random_study(seed):
    """With a fixed recovery rate, at order 1."""
    generator = np.random.default_rng(seed)
    kind = generator.choice(["independent", "correlated", "chance", "totals"])
    drawn = outbreak(str(kind), int(generator.integers(1000, 2000)))
    # Other lengths would compile again.
    study = study_of(kind, drawn._replace(days=drawn.days[:60], counts=drawn.counts[:60]))
    gamma = drawn.gamma * generator.uniform(0.8, 1.25)
    fixed = {"gamma": gamma, "order": 1.0}
    return dataclasses.replace(study, parameters={**study.parameters, **fixed}), gamma


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.thorough) for k in range(1, 12))]
)
def test_a_multiple_of_a_parameter_has_that_multiple_of_its_interval(seed):
    study, gamma = random_study(seed)
    result = fitting.fit(study, starts=1, draws=60)
    beta, r0, growth = result.parameters["beta"], *map(result.derived.get, ("R0", "growth_rate"))
    own = np.array([beta.estimate, beta.median, *beta.interval])
    assert [r0.estimate, r0.median, *r0.interval] == pytest.approx(own / gamma, rel=1e-9)
    assert r0.stderr == pytest.approx(beta.stderr / gamma, rel=1e-3)
    assert [growth.estimate, growth.median, *growth.interval] == pytest.approx(own - gamma)
    doubling = np.log(2) / (own[:1:-1] - gamma)
    assert result.derived["doubling_time"].interval == pytest.approx(doubling)
    susceptible = study.initial["S"] / study.parameters["N"]
    curve = result.reproduction[""]
    assert [curve.lower[0], curve.upper[0]] == pytest.approx(susceptible * own[2:] / gamma)


def test_the_attack_rate_is_the_share_infected_by_the_last_datum():
    result = fitted("independent", 0, compare=False, draws=40)
    study = dataclasses.replace(result.study, parameters={**result.study.parameters, "order": 1})
    result = fitting.fit(study)
    found = SETTING._replace(beta=result.values["beta"], gamma=result.values["gamma"])
    attack = result.derived["attack_rate"]
    assert attack.estimate == pytest.approx(_ordinary(found).sum() / 100_000, rel=1e-3)
    assert holds(attack, _ordinary(SETTING).sum() / 100_000)


def test_every_draw_could_have_given_the_data_and_a_rising_curve_has_no_peak():
    counts = counts_of("correlated", 1)[:18]
    study = study_of("correlated", SETTING._replace(days=SETTING.days[:18], counts=counts))
    result = fitting.fit(study, starts=1, compare=False, draws=60)
    assert "cases.peak" not in result.derived
    stream = result.streams["cases"]
    assert stream.lower[-1] > counts[-1] / 5 and stream.upper[-1] < 5 * counts[-1]


def test_demographic_noise_in_early_growth_is_that_of_a_birth_and_death_process():
    level = fitting.Observation(fitting.CaseSeries("I", [8, 20], [1, 1]), level="I", sigma=1.0)
    rates = {"N": 1e12, "beta": Fitted(0.5), "gamma": 0.2}
    objective = Objective(fitting.Study(sir, rates, {"S": "N - 80", "I": 80}, [level]))
    model = MixedModel(objective, objective.start)
    solved = model.solve(model.means[None], model.objective.grid.schedule)
    slopes = model.jacobians(model.means[None])[0]
    spread = (slopes * model.prior_sds(model.means, solved.states[0]))[:, model.demographic]
    growth = np.exp(0.3 * np.array([8, 20]))
    exact = 80 * 0.7 / 0.3 * growth * (growth - 1)
    # Eight windows cannot follow all of the noise.
    assert (0.8 * exact < (spread**2).sum(axis=1)).all() and ((spread**2).sum(axis=1) < exact).all()


def test_where_the_mixed_model_fails_the_fit_says_so_and_gives_the_profiles(monkeypatch):
    def fail(*_, **__):
        raise NoiseError("its equations are singular")

    monkeypatch.setattr("fitting._inference.fit.best_mode", fail)
    result = fitted("independent", 0, draws=40)
    assert result.noise is None and result.parameters["beta"].method == "profile"
    assert any("its equations are singular" in warning for warning in result.warnings)
    assert result.memory_test.outcome == "cannot tell"


@pytest.mark.parametrize("kind", ["chance", "correlated", "totals"])
@pytest.mark.thorough
def test_forecasts_from_before_the_peak_hold_what_came(kind):
    held, widths = [], []
    for seed in range(8):
        counts = counts_of(kind, seed)
        study = study_of(kind, SETTING._replace(days=SETTING.days[:24], counts=counts[:24]))
        study = dataclasses.replace(study, parameters={**study.parameters, "order": 1})
        result = fitting.fit(study, starts=1, draws=90)
        band, came = fitting.forecast(result, 14).scenarios["baseline"]["cases"], counts[24:38]
        held += [*((band.lower <= came) & (came <= band.upper))]
        widths.append((band.upper[0] - band.lower[0]) / came[0])
    assert np.mean(held) > 0.85
    assert np.median(widths) < (0.8 if kind == "correlated" else 0.3)


@pytest.mark.thorough
def test_a_forecast_follows_a_rate_that_has_drifted():
    cases = _ordinary(SETTING, lambda t: np.exp(-0.02 * min(max(t - 12, 0), 12)))
    counts = np.random.default_rng(0).poisson(cases[:24]).astype(float)
    study = study_of("independent", SETTING._replace(days=SETTING.days[:24], counts=counts))
    known = dataclasses.replace(study, parameters={**study.parameters, "order": 1, "gamma": 0.25})
    band = fitting.forecast(fitting.fit(known, starts=1), 7).scenarios["baseline"]["cases"]
    came = cases[24:31]
    assert ((band.lower < came) & (came < band.upper)).all()
    assert np.abs(band.median - came).sum() < np.abs(band.expected - came).sum() / 2


def test_correlated_errors_with_gaps_give_the_estimates_of_scipy():
    days = np.delete(np.arange(1.0, 41), [4, 5, 17, 30, 31, 32])
    lags, generator = abs(days - days[:, None]), np.random.default_rng(3)

    def infectious(beta, gamma):
        def rates(t, y):
            return [-beta * y[0] * y[1] / 1e4, beta * y[0] * y[1] / 1e4 - gamma * y[1]]

        return integrate.solve_ivp(rates, (0, 40), [9990, 10], t_eval=days, rtol=1e-9).y[1]

    observed = generator.multivariate_normal(infectious(0.6, 0.25), 60**2 * 0.7**lags)

    def objective(p):
        covariance = p[2] ** 2 * np.clip(p[3], 0, 0.99) ** lags
        return -stats.multivariate_normal(infectious(*p[:2]), covariance).logpdf(observed)

    best = optimize.minimize(objective, [0.6, 0.25, 60, 0.7], method="Nelder-Mead", tol=1e-7)
    stream = fitting.Observation(fitting.CaseSeries("I", days, observed), "I", errors="correlated")
    rates = {"N": 1e4, "beta": Fitted(0.4), "gamma": Fitted(0.15)}
    study = fitting.Study(sir, rates, {"S": 9990, "I": 10}, [stream])
    result = fitting.fit(study, starts=1, intervals="bootstrap", bootstrap=60)
    names = ["beta", "gamma", "I.sigma", "I.correlation"]
    assert result.converged and not result.unidentified
    assert [result.values[name] for name in names] == pytest.approx(best.x, rel=1e-3)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert np.median(result.draws["I.correlation"]) == pytest.approx(best.x[3], abs=0.15)


def test_an_r0_that_is_not_finite_at_the_estimate_still_has_its_interval(tmp_path):
    drawn = outbreak("both", 54)
    result = fitting.fit(study_of("both", drawn), compare=False, draws=60)
    found = result.derived["R0"]
    assert result.values["gamma"] == 0 and found.estimate == np.inf
    assert holds(found, drawn.beta / drawn.gamma)
    fitting.save_result(result, tmp_path)
    assert fitting.load_result(tmp_path).derived["R0"] == found
