"""`analyze`, against indices, thresholds and final sizes that are known in closed form."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fitting
from fitting import Fitted, StudyError
from fitting._scenarios.analysis import indices
from fracjax import models

SIR = fitting.Study(
    models.sir,
    {"N": 1000, "beta": Fitted(0.6), "gamma": Fitted(0.2), "order": 0.9},
    {"S": 999, "I": 1},
)
VARY = {"beta": [0.5, 0.9], "gamma": [0.15, 0.25], "order": [0.6, 1]}


@pytest.fixture(scope="module")
def found():
    return fitting.analyze(SIR, 150, vary=VARY, samples=300, orders=[1, 0.8], progress=False)


def test_sobol_indices_of_ishigami_s_function():
    x, y, z = np.moveaxis(np.pi * (2 * indices.design(3, 4096, 0)[0] - 1), -1, 0)
    values = np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    a, b, joint = parts / parts.sum()
    known = [(a, a + joint), (b, b), (0, joint)]
    for own, (first, total) in zip(indices.sobol_indices(values[None], 0)[0], known, strict=True):
        assert (own.first, own.total) == pytest.approx((first, total), abs=0.01)
        assert own.first_interval[0] < first < own.first_interval[1] < first + 0.06
        assert own.total_interval[0] < total < own.total_interval[1] < total + 0.06


def test_partial_rank_correlations_are_those_of_the_ranks_residuals():
    inputs = np.random.default_rng(0).random((500, 4))
    output = np.exp(3 * inputs[:, 0]) - 5 * inputs[:, 1] + inputs[:, 3]
    ranks = stats.rankdata(np.column_stack([inputs[:, :3], output]), axis=0)
    for k, own in enumerate(indices.partial_rank_correlations(inputs[:, :3], output)):
        others, pair = (
            np.column_stack([np.ones(500), np.delete(ranks, [k, 3], 1)]),
            ranks[:, [k, 3]],
        )
        left = pair - others @ np.linalg.lstsq(others, pair)[0]
        assert own.estimate == pytest.approx(np.corrcoef(left.T)[0, 1], abs=1e-7)


def test_the_interval_of_an_idle_input_holds_0_in_95_percent():
    draws = np.random.default_rng(1).random((1000, 100, 3))
    found = [indices.partial_rank_correlations(x[:, :2], x[:, 0] + x[:, 2])[1] for x in draws]
    held = [x.interval[0] < 0 < x.interval[1] for x in found]
    assert np.mean(held) == pytest.approx(0.95, abs=0.02)


def test_r0_with_its_indices_and_its_contour(found):
    assert pytest.approx(3) == found.R0
    assert (found.indices["beta"], found.indices["gamma"]) == pytest.approx((1, -1))
    contour = found.contour
    assert contour.names == ("beta", "gamma")
    np.testing.assert_allclose(contour.values, contour.xs / contour.ys[:, None])
    assert [(x.kind, x.stability) for x in found.equilibria] == [("disease-free", "unstable")]
    assert "starting values of beta and gamma" in found.notes["values"]


def test_the_shares_of_r0_s_variance(found):
    inverse, square = np.log(0.25 / 0.15) / 0.1, 1 / (0.15 * 0.25)
    variance = (0.7**2 + 0.4**2 / 12) * square - (0.7 * inverse) ** 2
    own = found.sensitivity.sobol["R0"]
    assert own["beta"].first == pytest.approx(0.4**2 / 12 * inverse**2 / variance, abs=0.02)
    assert own["order"].total == pytest.approx(0, abs=1e-12)
    assert len(set(found.sensitivity.inputs["beta"])) == 300
    assert found.sensitivity.solves == 300 + 4 * 256


def test_the_final_size_is_the_fall_in_susceptibles_at_every_order(found):
    outputs, inputs = found.sensitivity.outputs, found.sensitivity.inputs
    np.testing.assert_allclose(outputs["final_size"], 999 - outputs["S.final"], rtol=1e-7)
    np.testing.assert_allclose(outputs["R0"], inputs["beta"] / inputs["gamma"])


def test_a_state_that_has_died_away_to_the_solver_s_error_has_no_indices():
    vary, values = VARY | {"order": [1 - 1e-15, 1]}, {"order": 1}
    ended = fitting.analyze(SIR, 600, vary=vary, samples=64, orders=[1], values=values).sensitivity
    assert "I.final" in ended.skipped and "I.final" not in ended.prcc
    assert ended.prcc["S.final"]["beta"].estimate < -0.9


def test_the_curve_at_order_1_ends_at_the_classical_final_size(found):
    left = optimize.brentq(lambda s: np.log(s / 999) + 3 * (1 - s / 1000), 1, 300)
    assert found.curves[1]["S"][-1] == pytest.approx(left, rel=1e-6)
    assert found.curves[0.8]["S"][-1] > 1.5 * left


def test_a_peak_that_never_varies_gives_way_to_that_of_the_next_state():
    """Below the threshold, the exposed only fall."""
    study = fitting.Study(models.seqir, {"order": 0.85})
    found = fitting.analyze(study, 120, vary={"sigma": [0.05, 0.08], "order": [0.7, 1]}, samples=64)
    assert found.headlines == ("R0", "Ia.peak", "Ia.peak_time", "final_size")
    assert "E.peak" in found.sensitivity.skipped
    assert found.sensitivity.prcc["Ia.peak"]["sigma"].estimate > 0.9


def test_with_groups_the_peak_is_that_of_their_sum():
    """Two halves that mix evenly have the epidemic of the whole."""
    flows = {
        "infection": models.Flow("beta * S * sum(I) / 1000", "S", "I"),
        "recovery": models.Flow("0.2 * I", "I", "R"),
    }
    strata = {"age": models.Stratum(["young", "old"])}
    model = models.Model(["S", "I", "R"], flows, parameters=["beta"], strata=strata)
    study = fitting.Study(model, {"beta": 0.6, "order": 1}, {"S": [699, 300], "I": [1, 0]})
    found = fitting.analyze(study, 60, step=0.02, vary={"beta": [0.5, 0.9]}, samples=64, orders=[1])
    assert found.headlines == ("R0", "I.peak", "I.peak_time", "final_size")
    assert list(found.curves[1])[:4] == ["S", "I", "R", "S_young"]
    threshold = 1000 * 0.2 / found.sensitivity.inputs["beta"]
    peak = 1000 - threshold * (1 + np.log(999 / threshold))
    np.testing.assert_allclose(found.sensitivity.outputs["I.peak"], peak, rtol=1e-5)


def test_a_peak_between_the_times_asked_for_is_found(found):
    coarse = fitting.analyze(SIR, times=[100, 150], vary=VARY, samples=300, orders=[1])
    for name in ("I.peak", "I.peak_time"):
        np.testing.assert_allclose(
            coarse.sensitivity.outputs[name], found.sensitivity.outputs[name]
        )


def test_progress_counts_the_solves_and_a_seed_gives_the_same_indices(found):
    seen = []
    again = fitting.analyze(
        SIR, 150, vary=VARY, samples=300, orders=[1], progress=lambda *stage: seen.append(stage[1])
    )
    assert seen == sorted(seen) and seen[-1] == found.sensitivity.solves
    for name, values in found.sensitivity.outputs.items():
        np.testing.assert_array_equal(again.sensitivity.outputs[name], values)
    assert again.sensitivity.sobol == found.sensitivity.sobol


def test_an_order_that_fails_has_no_curve():
    """D^a y = y² / 2 blows up at 2 if a is 1, and sooner below."""
    model = models.Model.from_equations({"y": "k * y^2"}, parameters=["k"])
    study = fitting.Study(model, {"k": 0.5}, {"y": 1})
    found = fitting.analyze(study, 1, vary={"k": [0.2, 0.4]}, samples=64, orders=[1, 0.3])
    assert list(found.curves) == [1] and "At 0.3" in found.notes["curves"]
    assert found.curves[1]["y"][-1] == pytest.approx(2, rel=1e-6)


def test_the_files_and_their_formats(found, tmp_path):
    page = fitting.save_analysis(found, tmp_path, formats=["pdf", "svg", "tex"])
    saved = json.loads((tmp_path / "analysis.json").read_text())
    assert saved["prcc"]["I.peak"]["beta"]["estimate"] > 0.9
    assert saved["sobol"]["R0"]["gamma"]["total"] == found.sensitivity.sobol["R0"]["gamma"].total
    assert len(pd.read_csv(tmp_path / "samples.csv")[[*VARY, "R0", "I.peak"]]) == 300
    assert (tmp_path / "plots/diagram.pdf").read_bytes().startswith(b"%PDF")
    assert r"\frac{\beta \,S\,I}{N}" in (tmp_path / "equations.tex").read_text()
    assert "https://" not in page.read_text("utf-8")
    fitting.save_analysis(found, tmp_path)
    assert not [*tmp_path.rglob("*.pdf"), *tmp_path.glob("tables/*")]


def test_failed_members_are_counted_and_named(tmp_path):
    """y′ = k y² blows up at 1 / k."""
    model = models.Model.from_equations({"y": "k * y^2"}, parameters=["k"])
    study = fitting.Study(model, {"k": 0.5}, {"y": 1})
    found = fitting.analyze(
        study, 1, vary={"k": [0.2, 1.2]}, samples=64, orders=[1], progress=False
    )
    own = found.sensitivity
    assert ((np.array(own.status) != "success") == (own.inputs["k"] > 1)).all()
    assert all(x["k"] > 1 for members in own.failures.values() for x in members)
    assert own.prcc["y.final"]["k"].estimate == pytest.approx(1)
    assert "y.final" not in own.sobol
    page = fitting.save_analysis(found, tmp_path).read_text("utf-8")
    assert all(x in page for x in ("of 192 solves failed", "There is no R0", "no flow diagram"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"vary": {"bta": [0, 1]}}, "beta"),
        ({"vary": {"beta": [0.9, 0.4]}}, "low below high"),
        ({"vary": {"order": [0.5, 5]}}, "analysis.vary.order"),
        ({"vary": []}, "must give 1 to"),
        ({"samples": 3}, "analysis.samples"),
        ({"orders": []}, "analysis.orders"),
    ],
)
def test_mistakes(given, message):
    with pytest.raises(StudyError, match=message):
        fitting.analyze(SIR, **given)
