"""The verdict on memory, intervals and forecasts under noise that the likelihood leaves out."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import fitting
from benchmarks._outbreaks import Outbreak, _by_chance, _ordinary, _persisting, outbreak
from benchmarks.coverage import study_of
from fitting import Fitted
from fitting._inference.noise.quadratic import Quadratic
from fitting._inference.noise.widening import _with_note
from fitting._inference.result import Estimate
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
    results = [fitted(kind, seed, draws=0) for seed in range(8)]
    tests = [result.memory_test for result in results]
    assert sum(test.nominal_p_value < 0.05 for test in tests) >= 2
    assert sum(test.memory for test in tests) <= 1
    assert all(test.p_value >= test.nominal_p_value for test in tests)
    assert all(test.memory == (test.outcome == "memory") == (test.p_value < 0.05) for test in tests)
    assert (
        sum(holds(r.parameters["beta"], 0.6) and holds(r.derived["R0"], 2.4) for r in results) >= 6
    )
    assert results[0].noise.totals == ("cases",) * (kind == "totals")
    assert ("by its increments" in tests[0].verdict) == (kind == "totals")


def test_memory_is_found_under_correlated_errors_with_the_order_free_or_fixed():
    study = study_of("correlated", outbreak("correlated at 0.85", 0))
    result = fitting.fit(study, starts=1)
    assert result.memory_test.outcome == "memory" and holds(result.parameters["order"], 0.85)
    assert "the epidemic's own chance" in result.memory_test.verdict
    fixed = dataclasses.replace(study, parameters={**study.parameters, "order": 0.85})
    test = fitting.fit(fixed, starts=1, intervals="none").memory_test
    assert test.memory and test.p_value is None


def test_early_growth_cannot_tell():
    early = SETTING._replace(days=SETTING.days[:8], counts=counts_of("independent", 1)[:8])
    study = study_of("independent", early)
    known = dataclasses.replace(study, parameters={**study.parameters, "gamma": 0.25})
    test = fitting.fit(known, starts=1).memory_test
    assert (test.outcome, test.memory) == ("cannot tell", False) and "cannot tell" in test.verdict


def test_only_the_intervals_change_and_the_result_is_saved_whole(tmp_path):
    auto, textbook = (fitted("chance", 0, intervals=kind) for kind in ("auto", "profile"))
    assert auto.aic == pytest.approx(textbook.aic, abs=1e-6) and textbook.noise is None
    assert auto.memory_test.outcome == textbook.memory_test.outcome
    ours, theirs = auto.parameters["beta"], textbook.parameters["beta"]
    assert ours.estimate == pytest.approx(theirs.estimate, rel=1e-6)
    assert (ours.method, theirs.method) == ("profile, widened", "profile")
    assert np.ptp(ours.interval) > 2 * np.ptp(theirs.interval)
    fitting.save_result(auto, tmp_path)
    loaded = fitting.load_result(tmp_path)
    assert loaded.noise.errors == auto.noise.errors and loaded.draws_method == "noise"
    assert (loaded.noise.head_starts[""] == auto.noise.head_starts[""]).all()


@pytest.mark.parametrize("kind", ["chance", "correlated", "totals"])
@pytest.mark.thorough
def test_forecasts_from_before_the_peak_hold_what_came(kind):
    held, widths = [], []
    for seed in range(8):
        counts = counts_of(kind, seed)
        study = study_of(kind, SETTING._replace(days=SETTING.days[:24], counts=counts[:24]))
        result = fitting.fit(study, starts=1, compare=False, draws=90)
        band, came = fitting.forecast(result, 14).scenarios["baseline"]["cases"], counts[24:38]
        held += [*((band.lower <= came) & (came <= band.upper))]
        widths.append((band.upper[0] - band.lower[0]) / came[0])
    assert np.mean(held) > 0.85
    assert np.median(widths) < (0.8 if kind == "correlated" else 0.3)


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


def test_the_ends_of_a_bounded_quadratic_are_those_of_a_general_solver():
    generator = np.random.default_rng(0)
    for _ in range(10):
        root, slopes = generator.standard_normal((4, 4)), generator.standard_normal(4)
        law = Quadratic(
            2 * generator.standard_normal(4),
            root @ root.T + np.eye(4),
            -np.ones(4),
            np.array([1, 1, 9, 9.0]),
        )
        bounds = list(zip(law.lower, law.upper, strict=True))

        def deviance(z, law=law):
            return (z - law.centre) @ np.linalg.solve(law.covariance, z - law.centre)

        best = optimize.minimize(deviance, np.zeros(4), bounds=bounds, tol=1e-12)
        assert law.best()[1] == pytest.approx(best.fun, abs=1e-6)
        inside = optimize.NonlinearConstraint(deviance, -np.inf, best.fun + 3.8415)
        end = optimize.minimize(
            lambda z, c=slopes: -c @ z, best.x, bounds=bounds, constraints=inside
        )
        assert slopes @ law.end(slopes) == pytest.approx(-end.fun, abs=0.02)


def test_an_r0_that_is_not_finite_at_the_estimate_gets_its_lower_limit(tmp_path):
    drawn = outbreak("both", 54)
    result = fitting.fit(study_of("both", drawn), compare=False, draws=30)
    found = result.derived["R0"]
    assert result.values["gamma"] == 0 and found.estimate == found.one_sided[1] == np.inf
    assert 1 < found.one_sided[0] < drawn.beta / drawn.gamma
    assert "R0 is inf (95% interval above 1." in fitting.save_result(result, tmp_path).read_text()
    assert fitting.load_result(tmp_path).derived["R0"] == found


@pytest.mark.parametrize(
    ("ends", "is_noted"),
    [((2, 4), True), ((6, 8), True), ((4, 6), False), ((4, 2), False), ((6, 4), False)],
)
def test_a_note_gives_only_a_true_interval_that_misses_the_estimate(ends, is_noted):
    assert (_with_note(Estimate(5.0), np.array(ends, float)).reason is not None) == is_noted
