"""A study file gives the same objects as Python does."""

import dataclasses
import datetime
import tomllib

import numpy as np
import pytest

import fracjax
from fitting import (
    FitOptions,
    Fitted,
    Observation,
    Piecewise,
    Prior,
    Region,
    Spline,
    Study,
    load_study,
)
from fitting._formats.study_file import read_study_file
from fitting._scenarios.run import Run
from fitting._studies.checks import OPERATORS
from fracjax import methods
from fracjax.fuzzy import Interval, Trapezoidal, Triangular
from fracjax.models import BUILT_IN
from tests.fitting.studies.texts import SCHOOL, changed
from tests.reference import DATA

FORMAT_1 = DATA / "study-format-1.toml"


def march(day):
    return datetime.date(2021, 3, day)


def test_format_1_model():
    study = load_study(FORMAT_1)
    model = study.model
    assert (study.title, model.name, model.citation) == ("Two towns", "towns", "Made up")
    assert (model.states, model.infected) == (("S", "I", "R"), ("I",))
    assert {name: (flow.source, flow.target) for name, flow in model.flows.items()} == {
        "infection": ("S", "I"),
        "imports": (None, "I"),
        "recovery": ("I", "R"),
        "death": ("I", None),
    }
    assert model.flows["imports"].new_infection is False
    assert (study.start, study.local, study.rtol) == (march(1), ("gamma",), 1e-7)
    assert (study.method, study.method_options) == ("radau", {"max_step": 5.0})
    assert study.initial == {"S": "N - 5", "I": Fitted(5, 1, 50)}
    assert study.regions == {"north": Region(), "south": Region({"N": 4000}, {"I": 2})}
    assert study.parameters == {
        "N": 10_000,
        "season": "1 + 0.1 * cos(t / 58)",
        "gamma": Fitted(0.2, prior=Prior("lognormal", 0.2, 0.05)),
        "beta": Piecewise((Fitted(0.6), 0.3), (Fitted(march(4), march(2), march(6)),)),
        "arrivals": Spline((2, Fitted(1)), (march(1), march(7))),
        "order": Fitted(0.9, 0.5, 1),
        "order_R": 1,
        "time_scale": 7,
    }
    assert study.options == FitOptions(
        seed=3,
        starts=2,
        intervals="hessian",
        profile=("order",),
        bootstrap=40,
        draws=100,
        compare=False,
        max_iterations=300,
    )


def test_format_1_observations():
    cases, beds = load_study(FORMAT_1).observations
    assert cases.data.values.tolist() == [4, 6, 0, 8, 11]
    assert beds.data.times.tolist() == [march(5), march(7)]
    assert cases == Observation(
        cases.data,
        incidence="infection",
        likelihood="negative_binomial",
        overdispersion=Fitted(0.1),
        reporting=Fitted(0.5, max=0.9),
        delay=(0.25, 0.75),
        weekday=(1, 1, 1, 1, 1, 0.5, 0.5),
        region="north",
        name="cases",
    )
    assert beds == Observation(
        beds.data, "0.1 * I", likelihood="lognormal", sigma=0.2, delay=Fitted(1.5), region="south"
    )


def test_format_1_runs():
    file = read_study_file(FORMAT_1)
    assert file.simulate == {
        "until": datetime.date(2021, 4, 1),
        "step": 0.5,
        "outputs": ["I", "infection"],
        "levels": [0, 1],
        "ends": True,
    }
    assert file.fuzzy == {
        "order": Interval(0.8, 0.9),
        "north.gamma": Triangular(0.1, 0.2, 0.3),
        "initial.I": Trapezoidal(2, 4, 6, 8),
    }
    ranges = {"beta[1]": (0.1, 1, "log"), "beta.breaks[0]": (march(2), march(10))}
    assert file.sweep == {"samples": 50, "seed": 1, "chunk": 25, "random": ranges}


def test_no_field_of_a_study_is_out_of_a_files_reach(read):
    document = tomllib.loads(FORMAT_1.read_text())
    keys = {*document, *document["model"], "observations", "options", "weight", "phases"}
    assert {field.name for field in dataclasses.fields(Study)} <= keys | {
        "max_steps",
        "units",
        "fitted_start",
        "events",
        "pooled",
    }
    study = read('format = 1\n[model]\nname = "sir"\nmax_steps = 1e6\nstart = { start = 3 }').study
    assert (study.max_steps, study.start, study.fitted_start.start) == (1_000_000, 3, 3)
    assert read('format = 1\n[model]\nname = "sidarthe"\nphases = true').study.phases
    event = '[[event]]\nat = 3\nfrom = "S"\nto = "R"\namount = "0.1 * S"'
    assert len(read(f'format = 1\n[model]\nname = "sir"\n{event}').study.events) == 1


def _lags(s):
    return 1 - 0.3 * s**-0.6


# For each operator: more keys of [model], its parameters, and its symbol written out.
SYMBOLS = {
    "caputo": ("", "order = 0.7\ntime_scale = 4", lambda s: 4**-0.3 * s**0.7),
    "atangana_baleanu": (
        "",
        "order = 0.7\noperator_normalization = 2",
        lambda s: 2 * s**0.7 / (0.3 * s**0.7 + 0.7),
    ),
    "caputo_fabrizio": ("", "order = 0.7", lambda s: s / (0.3 * s + 0.7)),
    "prabhakar": (
        "",
        "order = 0.7\noperator_rho = 0.6\noperator_gamma = 0.5\noperator_omega = 0.3",
        lambda s: s**0.7 * _lags(s) ** 0.5,
    ),
    "distributed_order": (
        'weight = "c * exp(order)"',
        "c = 2\noperator_rho = 0.6\noperator_gamma = -1\noperator_omega = 0.3",
        lambda s: 2 * (np.e * s - 1) / (1 + np.log(s)) / _lags(s),
    ),
    "multi_term": (
        "",
        "order_1 = 0.9\norder_2 = 0.2\ncoefficient_2 = 3",
        lambda s: s**0.9 + 3 * s**0.2,
    ),
    "variable_order": (
        "",
        "order_first = 0.6\norder_last = 0.8\noperator_rate = 3",
        lambda s: s ** ((0.6 * s + 0.8 * 3) / (s + 3)),
    ),
}


@pytest.mark.parametrize("operator", OPERATORS)
def test_every_operator(read, operator):
    keys, parameters, symbol = SYMBOLS[operator]
    text = f'format = 1\n[model]\nname = "sir"\noperator = "{operator}"\n{keys}\n[parameters]\n'
    run = Run(read(text + parameters).study)
    built = run.solve_arguments(run.regions[""]).operator
    s = 2 + 1j
    np.testing.assert_allclose(built.symbol(np.array(s)), symbol(s), rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "options", "method"),
    [
        ("radau", "max_step = 0.5", fracjax.Radau(max_step=0.5)),
        ("two_step_lagrange", "steps = 9, lagged = true", methods.TwoStepLagrange(9, lagged=True)),
        ("legendre_tau", "degree = 9", methods.LegendreTau(9)),
        ("legendre_operational", "", methods.LegendreOperational()),
        (
            "chebyshev_collocation",
            'solver = "penalty"',
            methods.ChebyshevCollocation(solver="penalty"),
        ),
        ("jacobi_radau", "alpha = 0.5", methods.JacobiRadau(alpha=0.5)),
        ("legendre_wavelets", "level = 3", methods.LegendreWavelets(3)),
    ],
)
def test_every_method(read, name, options, method):
    keys = f'[model]\nmethod = "{name}"\nmethod_options = {{ {options} }}'
    assert Run(read(changed(SCHOOL, "[model]", keys)).study).options["method"] == method


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_model_needs_only_its_name(read, name):
    assert read(f'format = 1\n[model]\nname = "{name}"').study.model == BUILT_IN[name]


@pytest.mark.parametrize(
    "content",
    [
        SCHOOL.encode("utf-8-sig"),
        SCHOOL.encode("utf-16"),
        SCHOOL.replace("\n", "\r\n"),
        changed(SCHOOL, "1978-01-21", '"1978-01-21"'),
        changed(SCHOOL, "1978-01-21", "1978-01-21T00:00:00"),
        changed(SCHOOL, "[[observe]]", "[observe]"),
    ],
    ids=["mark", "utf-16", "crlf", "quoted date", "midnight", "single brackets"],
)
def test_ordinary_spellings(read, content):
    study = read(content).study
    assert study.start == datetime.date(1978, 1, 21)
    assert study.observations[0].data.values.sum() == 1559


def test_another_case_file(read, tmp_path):
    read(SCHOOL)
    (tmp_path / "other.csv").write_text("date,in_bed\n1978-01-22,5\n1978-01-23,6")
    study = load_study(tmp_path / "study.toml", data=tmp_path / "other.csv")
    assert study.observations[0].data.values.tolist() == [5, 6]
