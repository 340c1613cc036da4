"""Counts that were revised, and how complete the last ones are."""

import datetime

import numpy as np
import pytest

from fitting import read_cases
from fitting.cases import CaseFileError
from fitting.cases._revisions import chain_ladder

SHARES, FIRST = (0.5, 0.8, 0.9), datetime.date(2024, 1, 6)


def week(number):
    return FIRST + datetime.timedelta(7 * number)


def published(path, weeks, revisions_only=False):
    """Each version has the counts up to its own week, or only those that changed."""
    lines = ["as_of,date,cases"]
    for now in weeks:
        for age in range(min(now, len(SHARES)) + 1 if revisions_only else now + 1):
            count = 100 * (now - age + 1) * (*SHARES, 1)[min(age, len(SHARES))]
            lines.append(f"{week(now) + datetime.timedelta(4)},{week(now - age)},{count:g}")
    path.write_text("\n".join(lines))
    return path


@pytest.mark.parametrize("revisions_only", [False, True])
def test_each_version_is_the_series_as_it_stood(tmp_path, revisions_only):
    data = read_cases(published(tmp_path / "a.csv", range(8), revisions_only), versions="as_of")
    np.testing.assert_allclose(data.values, [100, 200, 300, 400, 500, 540, 560, 400])
    fourth = next(x for x in data.versions if x.published == datetime.date(2024, 1, 31))
    np.testing.assert_allclose(fourth.data.values, [100, 180, 240, 200])
    assert chain_ladder(data.versions) == SHARES


def test_versions_may_skip_weeks(tmp_path):
    data = read_cases(published(tmp_path / "a.csv", [4, 7, 10, 13]), versions="as_of")
    assert chain_ladder(data.versions) == SHARES


def test_a_version_needs_its_date(tmp_path):
    path = published(tmp_path / "a.csv", range(4))
    path.write_text(path.read_text() + f"\n,{week(9)},5")
    with pytest.raises(CaseFileError, match="'as_of' has no date on line 12"):
        read_cases(path, versions="as_of")
