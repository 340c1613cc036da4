"""Whatever a study file holds, a study or our own error comes out."""

import contextlib
import copy
import datetime
import json
import os
import shutil
import tomllib
from unittest import mock

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fitting import StudyError, simulate, sweep
from tests.fitting.studies.texts import DECAY, SCHOOL
from tests.reference import DATA

pytestmark = pytest.mark.filterwarnings("error")
EXAMPLES = int(os.environ.get("FRACJAX_FUZZ_EXAMPLES", 150))
fuzz = settings(
    max_examples=EXAMPLES, derandomize=True, deadline=None, suppress_health_check=HealthCheck
)
TEXTS = [SCHOOL, DECAY + "[sweep.grid]\nk = [1, 2]", (DATA / "study-format-1.toml").read_text()]
DOCUMENTS = list(map(tomllib.loads, TEXTS))


def places(value, path=()):
    inner = value.items() if isinstance(value, dict) else ()
    for key, item in enumerate(value) if isinstance(value, list) else inner:
        yield (*path, key), item
        yield from places(item, (*path, key))


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


FOUND = [entry for document in DOCUMENTS for entry in places(document)]
keys = st.sampled_from(
    sorted({path[-1] for path, _ in FOUND if isinstance(path[-1], str)})
    + ["", "t", "weight", "phases", "table", "weekly", "since", "a.b"]
)
values = st.recursive(
    st.sampled_from([item for _, item in FOUND])
    | st.sampled_from([0, -1, 2**63 - 1, 1e308, -1e308, 5e-324, True, "", "\0", "1/0", "9^9^9"])
    | st.sampled_from([datetime.date.min, datetime.date.max, datetime.time(1)])
    | st.floats()
    | keys
    | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=2),
    max_leaves=3,
)


class ReachedTheSolver(Exception):
    pass


def check(read, content):
    """Read a study and take it through `simulate` and `sweep`, as far as their first solve."""
    with contextlib.suppress(StudyError):
        file = read(content)
        timing = {key: value for key, value in file.simulate.items() if key in ("until", "step")}
        with (
            mock.patch("fitting._scenarios.simulate._solve", side_effect=ReachedTheSolver),
            contextlib.suppress(StudyError, ReachedTheSolver),
        ):
            simulate(file.study, fuzzy=file.fuzzy, **file.simulate)
        with (
            mock.patch("fitting._scenarios.sweep._fingerprint", side_effect=ReachedTheSolver),
            contextlib.suppress(ReachedTheSolver),
        ):
            sweep(file.study, **timing, **file.sweep)


@pytest.fixture(autouse=True)
def _case_file(tmp_path):
    shutil.copy(DATA / "study-format-1.csv", tmp_path)


@settings(fuzz, max_examples=3 * EXAMPLES)
@given(st.sampled_from(DOCUMENTS), st.data())
def test_spoiled_studies(read, document, data):
    document = copy.deepcopy(document)
    *path, key = data.draw(st.sampled_from([path for path, _ in places(document)]))
    parent = document
    for step in path:
        parent = parent[step]
    change = data.draw(st.sampled_from(["replace", "replace", "add", "remove"]))
    if change == "remove":
        del parent[key]
    else:
        adding = change == "add" and isinstance(parent, dict)
        parent[data.draw(keys) if adding else key] = data.draw(values)
    check(read, "\n".join(f"{toml(key)} = {toml(value)}" for key, value in document.items()))


@fuzz
@given(st.sampled_from(TEXTS), st.integers(0, 3000), st.integers(0, 9), st.binary(max_size=3))
def test_damaged_bytes(read, text, start, length, new):
    content, start = text.encode(), start % len(text)
    check(read, content[:start] + new + content[start + length :])
