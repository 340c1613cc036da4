import dataclasses
import inspect

import typer
from typer.testing import CliRunner

from fitting import InputError
from fitting._cli.data import data
from fitting.cases import ReadOptions


def run(tmp_path, text, *flags):
    (tmp_path / "cases.csv").write_text(text)
    app = typer.Typer()
    app.command()(data)
    return CliRunner().invoke(app, [str(tmp_path / "cases.csv"), *flags])


def test_every_option_is_a_flag_with_the_same_default():
    flags = {name: p.default for name, p in inspect.signature(data).parameters.items()}
    del flags["file"], flags["lengths"], flags["quiet"]
    assert list(flags) == [field.name for field in dataclasses.fields(ReadOptions)]
    assert ReadOptions(**flags | {"missing": ()}) == ReadOptions()


def test_rows_go_to_stdout_and_notes_to_stderr(tmp_path):
    result = run(tmp_path, "date,n\n2020-03-02,-2.0\n2020-03-01,1234567.25\n")
    assert result.stdout == "time,value\n2020-03-01,1234567.25\n2020-03-02,-2\n"
    assert "-2 at 2020-03-02" in result.stderr


def test_repeated_where_lists_values(tmp_path):
    text = "t,g,n\n1,a=b,1\n1,c,2\n1,d,4\n2.5,a=b,1\n2.5,c,3\n"
    result = run(tmp_path, text, "--where", "g=a=b", "--where", "g=c", "--combine", "sum")
    assert result.stdout == "time,value\n1,3\n2.5,4\n"
    assert isinstance(run(tmp_path, text, "--where", "g").exception, InputError)


def test_lengths_are_a_column_on_request_and_quiet_hides_the_notes(tmp_path):
    result = run(tmp_path, "t,n\n1,1\n2,3\n5,9\n6,10", "--cumulative", "--lengths", "--quiet")
    assert (result.stdout, result.stderr) == ("time,value,length\n2,2,1\n5,6,3\n6,1,1\n", "")
