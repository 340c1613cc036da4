import os
import sys
from pathlib import Path

import pytest

from fitting._cli.cache import enable_compilation_cache
from tests.fitting.studies.texts import DECAY, changed

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG_CACHE_HOME")


def test_a_second_run_reuses_the_cache_which_heals_and_keeps_to_its_size(start, study, tmp_path):
    cache = tmp_path / "cache" / "fracjax"
    env = {"JAX_COMPILATION_CACHE_DIR": None, "XDG_CACHE_HOME": str(cache.parent)}

    def simulate(rate, *flags, **variables):
        path = study(changed(DECAY, "k = 1", f"k = {rate}"))
        process = start("simulate", path, *flags, env=env | variables)
        remarks = process.communicate(timeout=300)[1]
        assert process.returncode == 0, remarks
        return remarks

    def sizes():
        files = filter(Path.is_file, cache.rglob("[!.]*"))
        return {path: path.stat().st_size for path in files}

    assert simulate(1) == "Compiling the model; later runs will reuse it.\n"
    whole = sizes()
    assert simulate(2) == "" and sizes() == whole
    for path, size in whole.items():
        os.truncate(path, size // 2)
    assert simulate(1, "--quiet") == ""
    assert sizes() == pytest.approx(whole, rel=0.1)
    limit = sum(whole.values()) / 2
    simulate(1, FRACJAX_CACHE_MB=str(limit / 1e6))
    assert sum(sizes().values()) <= limit


@pytest.mark.parametrize("text", ["lots", "-1", "nan"])
def test_a_size_that_is_none_is_refused(run, study, monkeypatch, text):
    monkeypatch.setattr("fitting._cli.cache._enabled", True)
    monkeypatch.setenv("FRACJAX_CACHE_MB", text)
    assert "a number of megabytes" in run("simulate", study(DECAY), status=1).stderr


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
    monkeypatch.setattr("fitting._cli.cache._enabled", False)
    monkeypatch.setattr(os, "environ", dict(variables))
    enable_compilation_cache()
    assert os.environ.get("JAX_COMPILATION_CACHE_DIR") == folder
