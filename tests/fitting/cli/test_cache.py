import os
import sys

import pytest

from fitting._cli.cache import enable_compilation_cache
from tests.fitting.cli.folders import contents
from tests.fitting.studies.texts import DECAY, changed

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG_CACHE_HOME")


def test_a_second_run_with_other_values_compiles_nothing(start, study, tmp_path):
    env = {"JAX_COMPILATION_CACHE_DIR": None, "XDG_CACHE_HOME": str(tmp_path / "cache")}
    entries = []
    for rate in ("k = 1", "k = 2"):
        process = start("simulate", study(changed(DECAY, "k = 1", rate)), env=env)
        assert process.communicate(timeout=300)[1] == ""
        entries.append(set(contents(tmp_path / "cache")))
    assert entries[0] and entries[0] == entries[1]


@pytest.mark.parametrize(
    ("variables", "folder"),
    [
        ({"JAX_COMPILATION_CACHE_DIR": "mine"}, "mine"),
        ({"JAX_ENABLE_COMPILATION_CACHE": "false"}, None),
        ({"XDG_CACHE_HOME": __file__}, None),
    ],
)
def test_the_users_settings_stand_and_an_unusable_folder_is_no_error(
    monkeypatch, variables, folder
):
    monkeypatch.setattr(os, "environ", dict(variables))
    enable_compilation_cache()
    assert os.environ.get("JAX_COMPILATION_CACHE_DIR") == folder
