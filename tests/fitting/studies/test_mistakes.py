"""A mistake is named by its key, with the near spelling."""

import pytest

from fitting import StudyError, load_study
from tests.fitting.studies.texts import DECAY, SCHOOL, changed


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "", "format: is missing"),
        ("format = 1", "format = 2\nnovelty = 1", "of format 2, and .* reads format 1"),
        ("[parameters]", "[paramters]", "paramters: .*Did you mean .parameters"),
        ("operator =", "opertor =", "model.opertor: .*Did you mean .operator"),
        ('"caputo"', '"capputo"', "model.operator: .*Did you mean .caputo"),
        ('"sir"', '"SIR"', "model.name: .*Did you mean .sir"),
        ("[model]", "[model]\norder = 1", r"model.order: .*under \[parameters\]"),
        ("[model]", '[model]\nmethod = "legendre_tua"', "model.method: .*legendre_tau"),
        (
            "[model]",
            '[model]\nmethod = "legendre_tau"\nmethod_options = { degre = 3 }',
            "model.method_options.*degre.*Did you mean .degree",
        ),
        ("beta = { start = 1", "bta = { start = 1", "parameters.bta: .*Did you mean .beta"),
        ("start = 1.0", "strat = 1.0", "parameters.beta.strat: .*Did you mean .start"),
        ("start = 0.9", "start = 1.2", "parameters.order.start: .*outside"),
        ("N = 763", "N = nan", "parameters.N: .*finite"),
        ("N = 763", 'N = "N"', "parameters.N: depends on itself"),
        ("R = 0", "r = 0", "initial.r: .*Did you mean .R"),
        ('"N - 1"', '"M - 1"', "initial.S: .*M"),
        ("likelihood =", "liklihood =", r"observe\[1\].liklihood: .*Did you mean .likelihood"),
        ('"normal"', '"poison"', r"observe\[1\].likelihood: .*Did you mean .poisson"),
        ('"in_bed"', '"inbed"', r"observe\[1\]: .*Did you mean 'in_bed'"),
        ('"school.csv"', '"shool.csv"', r"observe\[1\]: .*shool.csv.*Did you mean 'school.csv'"),
        ('level = "I"', 'incidence = "infecton"', r"observe\[1\].incidence: .*infection"),
        ("1978-01-21", "1978-01-25", "model.start: .*after the first datum"),
        ("1978-01-21", "21/01/1978", "line 9.*YYYY-MM-DD"),
        ("N = 763", "N = 763,5", "line 17.*decimal point"),
        ('"sir"', "“sir”", "straight quotes"),
        ('"N - 1"', "N - 1", "go in quotes"),
        ("[simulate]", "[fit]\nstart = 3\n[simulate]", "fit.start: .*Did you mean .starts"),
        ("[simulate]", "[fuzzy]\nbeta = [2, 1]\n[simulate]", "fuzzy.beta: .*ascend"),
        ("count = 17", "cuont = 17", "sweep.grid.beta.cuont: .*Did you mean .count"),
    ],
)
def test_mistakes(read, old, new, message):
    with pytest.raises(StudyError, match=f"study.toml: .*{message}"):
        read(changed(SCHOOL, old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('from = "y"', 'from = "Y"', "flows.decay.from: .*Did you mean .y"),
        ("growth *", "grwth *", "flows.birth.rate: .*Did you mean .growth"),
        ("rate =", "rates =", "flows.decay.rates: .*Did you mean .rate"),
        ("[flows]", '[model]\nname = "sir"\n[flows]', "model.name: .*built-in"),
    ],
)
def test_mistakes_in_flows(read, old, new, message):
    with pytest.raises(StudyError, match=message):
        read(changed(DECAY, old, new))


def test_an_absent_file_and_a_folder(tmp_path):
    with pytest.raises(StudyError, match="no such file"):
        load_study(tmp_path / "study.toml")
    with pytest.raises(StudyError, match="not a file"):
        load_study(tmp_path)


@pytest.mark.parametrize(
    "code",
    [
        "open('{}', 'w')",
        "__import__('pathlib').Path('{}').touch()",
        "exp.__globals__['{}']",
        "(lambda: open('{}', 'w'))()",
    ],
)
@pytest.mark.parametrize("place", ['"k * y"', "0.5", "2\n"])
def test_no_expression_runs_code(read, tmp_path, code, place):
    witness = tmp_path / "ran"
    with pytest.raises(StudyError):
        read(changed(DECAY, f"= {place}", f'= "{code.format(witness.as_posix())}"\n'))
    assert not witness.exists()
