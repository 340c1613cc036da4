"""Users' text stays text in LaTeX, and formulas keep their meaning."""

import shutil
import subprocess

import pytest

from fitting._reports.latex import Table, escaped, formula, tabular
from fracjax.models import Expression

NAMES = [r"\input{x}", "50% & #1_a^2 ~$", "[β] <é> 日", "a\n\nb"]


def test_no_command_survives():
    assert escaped(NAMES[0]) == r"\textbackslash{}input\{x\}"
    assert escaped("50% & a_b") == r"50\% \& a\_b"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a - (b - c)", r"a-\left(b-c\right)"),
        ("(a + b) * beta_old / 2", r"\frac{\left(a+b\right)\,\beta_{\mathrm{old}}}{2}"),
        ("(a * b)^2", r"{\left(a\,b\right)}^{2}"),
        ("-a * b + -c", r"-a\,b+\left(-c\right)"),
        ("a * -b", r"a\,\left(-b\right)"),
        ("a * 2", r"a\cdot2"),
    ],
)
def test_formulas(text, expected):
    assert (
        formula(Expression(text, ["a", "b", "c", "beta_old"]), False).replace(" ", "") == expected
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_table_of_awkward_names_compiles(tmp_path):
    table = tabular(Table(["", "value"], [[name, "-1.5"] for name in NAMES]))
    source = rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}"
    (tmp_path / "a.tex").write_text(source, "utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, timeout=60)
    assert (tmp_path / "a.pdf").stat().st_size > 1000
