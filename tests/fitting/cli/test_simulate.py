import numpy as np
import pandas as pd
import pytest
from scipy.special import erfcx

from fitting import StudyError, load_study, simulate
from fitting._scenarios.run import Run, output_times
from tests.fitting.studies.texts import DECAY, changed

ROOTS = np.sqrt([0, 1, 4])


def test_trajectories_with_dates(run, study, tmp_path):
    run("simulate", study(DECAY + "[model]\nstart = 2020-02-28"))
    table = pd.read_csv(tmp_path / "results/trajectories.csv")
    assert table["date"].tolist() == ["2020-02-28", "2020-02-29", "2020-03-03"]
    np.testing.assert_allclose(table["y"], 2 * erfcx(ROOTS), rtol=1e-7)
    assert (tmp_path / "results/plots/trajectories.png").read_bytes().startswith(b"\x89PNG")


def test_fuzzy_bands(run, study, tmp_path):
    fuzzy = "levels = [0, 1]\nends = true\n[fuzzy]\nk = [0.5, 1, 2]\ninitial.y = [1, 3]"
    run("simulate", study(DECAY + fuzzy))
    bands = pd.read_csv(tmp_path / "results/bands.csv")
    assert bands["level"].tolist() == [0, 0, 0, 1, 1, 1]
    slow, fast = erfcx(np.outer([0.5, 1], ROOTS)).ravel(), erfcx(np.outer([2, 1], ROOTS)).ravel()
    expected = {"lower": fast, "upper": 3 * slow, "lower_ends": slow, "upper_ends": 3 * fast}
    for kind, values in expected.items():
        np.testing.assert_allclose(bands[f"y.{kind}"], values, rtol=1e-6)
    run("simulate", study(DECAY))
    assert not list(tmp_path.rglob("bands.*"))


def test_a_state_that_turns_negative_is_pointed_out(run, study):
    assert "y is below 0 at 1" in run("simulate", study(changed(DECAY, "k * y", "3 * k"))).stderr


def test_a_failed_solve_names_its_cause_and_writes_nothing(run, study, tmp_path):
    result = run("simulate", study(changed(DECAY, "growth = 0", "growth = 5")), status=1)
    assert "failed at t = " in result.stderr
    assert not list((tmp_path / "results").iterdir())


def test_a_methods_refusal_is_a_plain_message(run, study):
    text = changed(DECAY, "k = 1", "k = { values = [1, 2], breaks = [2] }")
    result = run("simulate", study(text + '[model]\nmethod = "two_step_lagrange"'), status=1)
    assert "study.toml: model: " in result.stderr
    assert "breaks" in result.stderr


def test_even_times_end_at_the_last(study):
    prepared = Run(load_study(study(DECAY)))
    assert output_times(prepared, 0.35, 0.1, None, 400).tolist() == [0, 0.1, 0.2, 0.3, 0.35]
    assert len(output_times(prepared, None, None, None, 400)) == 201


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": ["decy"]}, "simulate.outputs: .*Did you mean .decay"),
        ({"until": -1}, "simulate.until: must be after"),
        ({"step": 1e-9}, "simulate.step: .*limit"),
        ({"times": [1], "until": 2}, "either"),
        ({"values": {"order": 4.5}}, "values.order: .*at most 4"),
        ({"fuzzy": {"grwth": None}}, "fuzzy: .*Did you mean .growth"),
        ({"ends": True}, r"needs \[fuzzy\]"),
    ],
)
def test_mistakes(study, options, message):
    with pytest.raises(StudyError, match=message):
        simulate(load_study(study(DECAY)), **options)


def test_a_campaign_of_one_day_in_two_years_is_not_stepped_over(run, study, tmp_path):
    flow = '{ from = "S", to = "V", rate = "1.5 * step(t - 300) * step(301 - t) * S" }'
    tables = f"[flows]\ndoses = {flow}\n[initial]\nS = 1e6\nV = 0\n[simulate]\ntimes = [730]"
    run("simulate", study(f"format = 1\n{tables}"))
    (vaccinated,) = pd.read_csv(tmp_path / "results/trajectories.csv")["V"]
    assert vaccinated == pytest.approx(-1e6 * np.expm1(-1.5), rel=1e-7)


def test_stochastic_runs_of_a_decay_are_binomial(run, study, tmp_path):
    text = changed(changed(DECAY, "order = 0.5", "order = 1"), "y = 2", "y = 40")
    assert "2,000 runs" in run("simulate", study(text), "--runs", "2000", "--seed", "3").stdout
    table = pd.read_csv(tmp_path / "results/runs.csv")
    left, chance = table["y"][table["time"] == 1], np.exp(-1)
    assert left.mean() == pytest.approx(40 * chance, abs=0.25) and table["run"].max() == 2000
    assert left.var() == pytest.approx(40 * chance * (1 - chance), rel=0.12)
    again = simulate(load_study(study(text)), times=[0, 1, 4], runs=2000, seed=3)
    assert (again.runs["y"][:, 1] == left).all()
    assert "Set order = 1" in run("simulate", study(DECAY), "--runs", "5", status=1).stderr
    shares = study(changed(text, "y = 40", "y = 1") + "runs = 5")
    assert "parameter N" in run("simulate", shares, status=1).stderr
