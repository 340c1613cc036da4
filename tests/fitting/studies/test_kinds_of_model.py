"""Strata, rates from files, lags, events and equations, as study files say them."""

import dataclasses
import datetime

import jax.numpy as jnp
import numpy as np
import pytest

import fitting
from fitting import Fitted, StudyError
from fitting._formats.codec import decode, encode
from fitting._formats.study_text import study_text
from fitting._studies.resolution import resolve
from fracjax import analysis
from fracjax.models import Flow, Model, Stratum

CONTACTS = [[3, 1, 0.3], [0.6, 2, 0.5], [0.3, 0.9, 1]]
AGES = f"""
[strata.age]
groups = ["young", "adult", "old"]
mixing.contacts = {CONTACTS}
[flows]
infection = {{ from = "S", to = "I", rate = "beta / 3 * S * contacts(I / N)" }}
recovery = {{ from = "I", to = "R", rate = "gamma * I" }}
[initial]
S = "N - seeds"
I = "seeds"
R = 0
[parameters]
N = [20_000, 50_000, 10_000]
seeds = [10, 0, 0]
beta = 0.6
gamma = 0.2
order = 0.85
"""
SIR = """
[model]
rtol = 1e-10
start = 2021-03-01
[flows]
infection = { from = "S", to = "I", rate = "beta * S * I / N" }
recovery = { from = "I", to = "R", rate = "gamma * I" }
[initial]
S = 9990
I = 10
R = 0
[parameters]
N = 10_000
gamma = 0.2
order = 0.85
beta = 0.6
"""
DECAY = '[equations]\nx = "-k * x"\n[initial]\nx = 1\n[parameters]\n'
VACCINATION = '[[event]]\nat = 12.5\nfrom = "S"\nto = "R"\namount = "0.3 * S"\n'


@pytest.fixture
def read(tmp_path):
    def read(text, **files):
        for name, content in files.items():
            (tmp_path / f"{name}.csv").write_text(content)
        (tmp_path / "study.toml").write_text(f"format = 1\n{text}")
        return fitting.load_study(tmp_path / "study.toml")

    return read


def final(study, time, **options):
    found = fitting.simulate(study, times=[time], **options).trajectories
    return {name: ys[0] for name, ys in found.items()}


def test_age_groups_match_their_reference(read):
    study = read(f"[model]\nrtol = 1e-10\n{AGES}")
    exact = [4026.812291294412, 10799.420231019676, 2017.3542188632962]
    np.testing.assert_allclose(list(final(study, 30, outputs=["I"]).values()), exact, rtol=1e-9)
    args = {"N": [2e4, 5e4, 1e4], "beta": 0.6, "gamma": 0.2}
    y0 = [19990, 5e4, 1e4, 10, 0, 0, 0, 0, 0]
    r0 = analysis.reproduction_number(study.model, args, y0=y0)
    assert r0 == pytest.approx(3.560771433581455, rel=1e-10)


def test_two_strata_are_the_flows_written_out():
    strata = {"age": Stratum(["a", "b"], {"C": [[2, 1], [0, 3]]}), "town": Stratum(["x", "y", "z"])}
    flows = {
        "infection": Flow("beta * S * C(sum_town(I)) / sum(S + I)", "S", "I"),
        "recovery": Flow("gamma * I", "I"),
        "ageing": Flow("0.5 * S_a_x", "S_a_x", "S_b_x"),
    }
    model = Model(["S", "I"], flows, {"beta": [1, 2, 3], "gamma": [4, 5]}, {"S": 9}, strata=strata)
    S, infectious = y = np.arange(1.0, 13).reshape(2, 2, 3)
    new = [1, 2, 3] * S * ([[2, 1], [0, 3]] @ infectious.sum(1))[:, None] / y.sum()
    exact = np.array([-new + [[-0.5, 0, 0], [0.5, 0, 0]], new - [[4], [5]] * infectious])
    np.testing.assert_allclose(model(0.0, y.ravel()), exact.ravel())
    assert model.flow_rates(0.0, y.ravel())["infection_b_y"] == pytest.approx(new[1, 1])
    assert analysis.infection(model).states == model.states[6:]


@pytest.mark.parametrize(
    "content",
    [
        "3,1,0.3\n0.6,2,0.5\n0.3,0.9,1\n",
        "young;adult;old\n3;1;0,3\n0,6;2;0,5\n0,3;0,9;1\n",
        ",young,adult,old,\nyoung,3,1,0.3,\nadult,0.6,2,0.5,\nold,0.3,0.9,1,\n",
        ",Old,young,adult\nadult,0.5,0.6,2\nold,1,0.3,0.9\nyoung,0.3,3,1\n",
        '"","V1","V2","V3"\n"1",3,1,0.3\n"2",0.6,2,0.5\n"3",0.3,0.9,1\n',
        "young adult old\nyoung 3 1 0.3\nadult 0.6 2 0.5\nold 0.3 0.9 1\n",
    ],
)
def test_a_mixing_matrix_from_a_file(read, content):
    study = read(AGES.replace(str(CONTACTS), '{ file = "c.csv" }'), c=content)
    assert study.model == read(AGES).model


def test_a_stream_is_one_group_or_their_sum(read):
    def source(level):
        text = f'{AGES}[[observe]]\nfile = "d.csv"\nlevel = "{level}"'
        study = read(text, d="day,n\n1,5\n2,6\n3,7\n")
        values = {"I_young": 1, "I_adult": 2, "I_old": 4, "N_young": 1, "N_adult": 1, "N_old": 2}
        return resolve(study).plan.streams[0].source(values)

    assert [source(x) for x in ("I", "I_old", "sum(I / N)", "I / sum(N)")] == [7, 4, 5, 1.75]
    with pytest.raises(StudyError, match="N differs by group"):
        source("I / N")


def test_an_event_and_a_lag_match_their_references(read):
    assert final(read(SIR + VACCINATION), 30)["I"] == pytest.approx(1223.657730773897, rel=1e-9)
    lagged = read(SIR.replace("S * I", "S * lag(I, tau)") + "tau = 6.5")
    assert final(lagged, 30)["I"] == pytest.approx(190.60724109384802, rel=1e-9)
    assert "a lag" in fitting.simulate(lagged, times=[30], runs=5).notes[0]


def test_events_that_repeat_and_that_wait(read):
    events = """k = 1
        [[event]]
        at = 1
        every = 2
        to = "x"
        amount = 1
        [[event]]
        when = "x - 0.3"
        direction = -1
        set = { x = "2 * x" }
    """
    # x has fallen to 0.3 once by t = 4, just before the second dose.
    exact = (2 * (np.exp(-1) + 1) * np.exp(-2) + 1) * np.exp(-1)
    assert final(read(DECAY + events), 4)["x"] == pytest.approx(exact, rel=1e-7)


def test_stochastic_runs_take_an_event(read):
    study = read(SIR.replace("0.85", "1").replace("0.6", "0") + VACCINATION)
    runs = fitting.simulate(study, times=[12.5, 13], runs=20).runs["S"]
    np.testing.assert_array_equal(runs, np.tile([9990, 6993], (20, 1)))


RATES = "day,k\n0,1\n1,3\n2,2\n3,2\n"


@pytest.mark.parametrize(("between", "integral"), [("linear", 5.5), ("constant", 5.0)])
def test_a_rate_from_a_file(read, between, integral):
    text = f'{DECAY}k = {{ file = "k.csv", between = "{between}" }}'
    study = read(text, k=RATES)
    assert final(study, 2.5)["x"] == pytest.approx(np.exp(-integral), rel=1e-7)
    with pytest.raises(StudyError, match='needed from 0 to 9.*beyond = "hold"'):
        final(study, 9)
    gap = RATES.replace("2,2\n", "2,\n") + "4,2\n5,2\n"
    with pytest.raises(StudyError, match='between 1 and 3.*gaps = "bridge"'):
        final(read(text, k=gap), 2.5)


def test_everything_is_saved_and_written_again(read):
    text = AGES.replace("S * contacts(I / N)", "m * S * contacts(lag(I, 2) / N)")
    text += 'm = { file = "m.csv", between = "linear", beyond = "hold" }\n'
    text += VACCINATION.replace("12.5", "[2021-03-05, { start = 2021-03-09 }]")
    dated = read(f"[model]\nstart = 2021-03-01\n{text}", m="date,m\n2021-03-01,1\n2021-03-02,2\n")
    assert dated.events[0].at[0] == datetime.date(2021, 3, 5)
    for study in (dated, read(DECAY + "k = 2")):
        again = (
            read(study_text(study).removeprefix("format = 1")),
            decode(fitting.Study, encode(study)),
        )
        for other in again:
            assert resolve(other) == resolve(study)


def test_a_function_is_fitted_like_any_model():
    def f(t, y, args):
        return jnp.array([-args["k"] * y[0]])

    times = np.arange(1.0, 21)
    seen = 5 * np.exp(-0.3 * times + 0.01 * np.random.default_rng(0).normal(size=20))
    stream = fitting.Observation(fitting.read_cases((times, seen)), "x", likelihood="lognormal")
    model = Model.from_equations(f, ["k"], {"x": 5})
    study = fitting.Study(model, {"k": Fitted(1.0)}, observations=(stream,))
    result = fitting.fit(dataclasses.replace(study), starts=1, draws=0)
    low, high = result.parameters["k"].interval
    assert 0.299 < low < 0.3 < high < 0.301 and "R0" not in result.derived


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (AGES.replace("[10, 0, 0]", "[10, 0]"), r"parameters.seeds: needs one entry.*age has 3"),
        (AGES.replace('"young"', '"0-4"'), "strata.age.*'0_4'"),
        (AGES.replace("[3, 1, 0.3], ", ""), "needs 3 rows of 3 numbers"),
        (AGES.replace("contacts(", "contact("), "Did you mean 'contacts'"),
        (AGES.replace('from = "I", to = "R"', 'from = "I_old", to = "R_old"'), "single groups"),
        (AGES + VACCINATION.replace('"S"', '"S_old"'), "in both `from` and `to`"),
        (SIR.replace("N = 10_000", "N = [1, 2]"), "there are no strata"),
        (
            SIR.replace("S * I", "S * lag(I, tau)") + "tau = -1",
            "parameters.tau: must be at least 0",
        ),
        (SIR.replace("S * I", "S * lag(I, 1 - N)"), "a lag cannot be negative"),
        (SIR.replace("S * I", "S * lag(I)"), r"as in lag\(I, tau\)"),
        (SIR.replace("S * I", "S * lag(I, S)"), "must be one constant"),
        (
            SIR.replace("S * I", "lag(S * I * b, 1)") + 'b = "t"',
            "parameters.b: stands within a lag",
        ),
        (SIR + VACCINATION.replace("at = 12.5", ""), r"event\[1\]: give either `at`"),
        (SIR + VACCINATION.replace("12.5", '"15/03/21"'), "looks like a date"),
        (SIR + VACCINATION.replace('"R"', '"Q"'), r"event\[1\].to: 'Q' is not known"),
        (SIR + VACCINATION + "every = 0", r"every: must be above 0"),
        (DECAY + 'k = { file = "k.csv" }', "k.between: is missing"),
        (DECAY + "k = 1\n[flows]", "not both"),
    ],
)
def test_mistakes_are_named(read, text, message):
    with pytest.raises(StudyError, match=message):
        read(text)


def test_an_event_reads_its_own_group_when_one_name_ends_in_another(read):
    ages = AGES.replace('"adult", "old"', '"old", "very_old"')
    rhs = resolve(read(ages + VACCINATION)).plan.regions[0].rhs
    before = np.array([100.0, 200, 400, 0, 0, 0, 0, 0, 0])
    after = rhs.changed(rhs.events[0], 12.5, before, np.ones(len(rhs.constants)))
    np.testing.assert_allclose(after, [70, 140, 280, 0, 0, 0, 30, 60, 120])
