"""Dated values, tied events, groups and units, in studies whose answers are known."""

import numpy as np
import pytest

import fitting
from fitting._scenarios.analysis.indices import sobol_indices
from tests.fitting.inference.studies import BARE

GROUPS = """
[strata.age]
groups = ["young", "old"]
[strata.place]
groups = ["north", "south"]
[flows]
infection = { from = "S", to = "I", rate = "k * S" }
[initial]
S = "N - seed"
I = "seed"
[parameters]
N = [[100, 200], [300, 400]]
seed = 0
seed_old = 3
"""
SHARES = """
[flows]
infection = { from = "S", to = "I", rate = "0.8 * S * I" }
recovery = { from = "I", to = "R", rate = "0.2 * I" }
[initial]
S = "1 - 50 / N"
I = "50 / N"
R = 0
[parameters]
N = 5000
"""


@pytest.fixture
def load(tmp_path):
    def load(text, **files):
        for name, content in files.items():
            (tmp_path / f"{name}.csv").write_text(content)
        (tmp_path / "study.toml").write_text(f"format = 1\n{text}")
        return fitting.load_study(tmp_path / "study.toml")

    return load


@pytest.mark.parametrize(
    ("rows", "options", "first", "days"),
    [
        ("2022-W08,0\n2022-W09,10\n2022-W10,0\n2022-W14,0", 'time_format = "iso_week"', 2, 7),
        ("2022-02,0\n2022-03,10\n2022-04,0", 'time_format = "month"', 3, 31),
        ("2022-02-21,0\n2022-02-28,10\n2022-03-07,0", 'dated_by = "first_day"', 2, 7),
    ],
)
def test_a_row_holds_over_its_week_or_month(load, rows, options, first, days):
    rate = f'file = "doses.csv", between = "constant", beyond = "hold", gaps = "bridge", {options}'
    text = '[model]\nstart = 2022-02-26\n[equations]\nV = "doses"\n[initial]\nV = 0\n'
    study = load(f"{text}[parameters]\ndoses = {{ {rate} }}", doses=f"time,doses\n{rows}")
    given = np.diff(fitting.simulate(study, until=40, step=1).trajectories["V"])
    # A date stands for the end of its day.
    assert given == pytest.approx(
        10.0 * np.isin(np.arange(1, 41), first + np.arange(days)), abs=1e-8
    )


def test_an_event_reads_the_value_of_its_own_day(load):
    study = load(
        """
        [model]
        start = 2023-06-01
        [equations]
        V = "0"
        [initial]
        V = 0
        [parameters]
        doses = { file = "doses.csv", between = "constant" }
        batch = { values = [1, 5], breaks = [2023-06-08] }
        [[event]]
        at = [2023-06-08, 2023-06-15]
        to = "V"
        amount = "doses + batch"
        """,
        doses="date,doses\n2023-06-01,10\n2023-06-08,200\n2023-06-15,3000\n",
    )
    assert fitting.simulate(study, times=[16]).trajectories["V"] == pytest.approx([3210])


def test_conditions_that_cross_together_all_fire_in_order(load):
    study = load("""
        [equations]
        I = "0.3 * I"
        seen = "0"
        [initial]
        I = 7
        seen = 0
        [[event]]
        when = "I - 210"
        direction = 1
        set = { I = "I / 3" }
        [[event]]
        when = "I / 3000 - 0.07"
        direction = 1
        to = "seen"
        amount = "I"
        [[event]]
        when = "I - 1"
        direction = 1
        set = { I = 0 }
        """)
    found, count = fitting.simulate(study, times=[50]), np.ceil((15 - np.log(30)) / np.log(3))
    assert found.trajectories["seen"] == pytest.approx([70 * count])
    assert ["I - 1" in note and "already" in note for note in found.notes] == [True]


def test_any_group_can_be_named(load):
    event = '[[event]]\nat = 1\nto = "I_young_north"\namount = "I_south + 10 * I_old"'
    found = fitting.simulate(load(f"{GROUPS}k = 0\n{event}"), times=[2]).trajectories
    assert [*found["I_old_south"], *found["I_young_north"]] == pytest.approx([3, 30])
    stream = '[[observe]]\nfile = "cases.csv"\nlevel = "I_south"'
    study = load(f"{GROUPS}k = 0.5\n{stream}", cases="t,cases\n2,1\n4,1")
    (found,) = fitting.fit(study, **BARE).streams.values()
    assert found.fitted == pytest.approx(600 - 597 * np.exp([-1, -2]))


def test_nested_sums_are_worked_out(load):
    study = load(GROUPS + 'k = "' + "sum(" * 12 + "N" + ")" * 12 + ' / 4 ** 11 / 1000"')
    found = fitting.simulate(study, times=[1]).trajectories["S_young_north"]
    assert found == pytest.approx([100 / np.e])


def test_a_guess_of_shares_is_said_and_can_be_stated(load):
    guessed, stated = (
        fitting.simulate(load(model + SHARES), times=[80], runs=20)
        for model in ("", '[model]\nunits = "shares"')
    )
    assert "shares of N = 5,000" in guessed.units and not stated.units
    assert stated.runs["R"].mean() == pytest.approx(0.98, abs=0.005)


def test_a_single_input_has_all_the_variance():
    ((found,),) = sobol_indices(np.random.default_rng(0).random((1, 3, 64)), 0)
    assert (found.first, found.total) == (1, 1)
