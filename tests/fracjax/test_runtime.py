"""A stored program is reused by a later run, and never answers for anything else."""

import logging
import os
import subprocess
import sys
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fracjax import Caputo
from fracjax._jax import cache_folder, fingerprint
from fracjax.models import Flow, Model
from fracjax.runtime import meanwhile, quick_jit, stored_programs

pytestmark = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs files with owners")
Y = np.array([3.0])


def decay(rate="k * y", k=2.0):
    return Model(["y"], {"loss": Flow(rate, "y")}, {"k": k})


@quick_jit(0)
def change(model, y):
    return {"change": model(0.0, y)}


@quick_jit()
def halved(operator):
    return Caputo(operator.order / 2)


@quick_jit()
def printing(y):
    jax.debug.print("{}", y)
    return y


@quick_jit()
def inverse(matrix):
    return jnp.linalg.inv(matrix)


@quick_jit()
def in_order(values):
    return jnp.sort(values)


@pytest.fixture
def cache(tmp_path, monkeypatch, caplog):
    """An empty cache, for which this module's functions count as a library's."""
    jax.jit(lambda x: x)(0)  # JAX keeps to the folder that it finds first
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    monkeypatch.setattr(fingerprint, "_LIBRARIES", (*fingerprint._LIBRARIES, "tests"))
    monkeypatch.setattr(fingerprint, "_IMPORTED", time.time())
    caplog.set_level(logging.INFO, "fracjax.runtime")
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


@pytest.fixture
def run(cache, caplog):
    """As a new process would: the model's rate of change, and whether it was traced."""

    def run(model=None, y=Y):
        caplog.clear()
        with stored_programs():
            found = change(model or decay(), y)["change"]
        return found.tolist(), "Compiling change" in caplog.messages

    return run


def programs(cache):
    return sorted((cache / cache_folder.PROGRAMS).iterdir())


def test_an_equal_model_is_not_traced_again_and_any_other_is(run):
    assert run() == ([-6], True)
    assert run(y=Y + 1) == ([-8], False)
    assert run(decay(k=3.0)) == ([-9], True)
    assert run(decay("k * y * y")) == ([-18], True)
    assert run(y=np.array([[1.0], [2.0]])) == ([[-2], [-4]], True)
    assert run(y=Y.astype("float32")) == ([-6], True)
    assert run() == ([-6], False)


def test_a_task_gets_its_head_start_only_while_a_program_is_fetched(run):
    done = []
    meanwhile(lambda: done.append("outside"))
    with stored_programs():
        meanwhile(lambda: 1 / 0)
        meanwhile(lambda: done.append(change(decay(k=5.0), Y)["change"].tolist()))
        assert not done
        assert change(decay(), Y)["change"].tolist() == [-6]
    assert done == [[-15]]
    assert run(decay(k=5.0)) == ([-15], False)


def test_a_program_that_sorts_is_kept_though_it_runs_first(cache):
    with stored_programs():
        meanwhile(lambda: time.sleep(0.5))
        assert in_order(np.array([2.0, 1.0])).tolist() == [1, 2]
    assert len(programs(cache)) == 1


def test_other_settings_get_their_own_program(run, monkeypatch):
    run()
    with jax.enable_x64(False):
        assert run()[1]
    with jax.default_matmul_precision("bfloat16"):
        assert run()[1]
    with monkeypatch.context() as patch:
        patch.setenv("FRACJAX_SINGLE_KERNEL", "0")
        assert run()[1]
    with monkeypatch.context() as patch:
        patch.setattr(fingerprint, "_processor", lambda: "another")
        assert run()[1]
    assert not run()[1]


def test_other_source_or_packages_get_their_own_program(run, cache, monkeypatch):
    source = cache / "module.py"
    monkeypatch.setattr(fingerprint, "_source_files", lambda: [source])
    monkeypatch.setattr(fingerprint, "_installation", fingerprint._installation.__wrapped__)
    monkeypatch.syspath_prepend(cache)

    def traced_after(edit):
        edit()
        monkeypatch.setattr(fingerprint, "_IMPORTED", time.time())
        return run()[1]

    assert traced_after(lambda: source.write_text("a = 1"))
    assert not traced_after(source.touch)
    assert traced_after(lambda: source.write_text("a = 2"))
    assert traced_after((cache / "optax-9.9.dist-info").mkdir)
    # The process still runs the code that it imported, which no longer has a name.
    monkeypatch.setattr(fingerprint, "_IMPORTED", time.time() - 60)
    source.write_text("a = 3")
    assert run()[0] == [-6] and len(programs(cache)) == 3


def test_a_users_function_is_never_stored(run, cache, monkeypatch):
    for factor in (1, 5):
        script = type(sys)("script")
        exec(f"def loss(values): return {factor} * values['y']", vars(script))
        monkeypatch.setitem(sys.modules, "script", script)
        assert run(decay(script.loss))[0] == [-3 * factor]
        assert run(decay(lambda values, k=factor: k * values["y"]))[0] == [-3 * factor]
        with stored_programs():
            assert quick_jit()(script.loss)({"y": 3.0}) == 3 * factor
    assert not programs(cache)


def test_a_callback_runs_once_and_is_not_stored(cache, capsys):
    with stored_programs():
        printing(1.5)
    jax.effects_barrier()
    assert capsys.readouterr().out == "1.5\n" and not programs(cache)


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_program_cut_short_is_written_anew(run, cache, kept):
    run()
    (path,) = programs(cache)
    os.truncate(path, int(kept * path.stat().st_size))
    assert [run(), run()] == [([-6], True), ([-6], False)]


def test_a_program_under_anothers_name_is_not_run(run, cache):
    run()
    (first,) = programs(cache)
    run(decay(k=3.0))
    (second,) = {*programs(cache)} - {first}
    second.replace(first)
    assert run() == ([-6], True)


def test_nothing_is_read_that_others_could_have_written(run, cache):
    run()
    (path,) = programs(cache)
    path.chmod(0o666)
    assert [run()[1], run()[1]] == [True, False]
    path.parent.chmod(0o777)
    assert run(decay(k=7.0)) == ([-21], True) and programs(cache) == [path]


def test_an_operator_comes_back_whole(cache, caplog):
    for _ in range(2):
        with stored_programs():
            found = halved(Caputo(0.8))
        assert found.order == 0.4 and jax.tree.structure(found) == jax.tree.structure(Caputo(1.0))
    assert caplog.messages.count("Compiling halved") == 1


def test_threads_compile_once_and_transformations_pass_through(cache, caplog):
    with stored_programs():
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda k: change(decay(), k * Y)["change"][0], range(4)))
        assert found == [0, -6, -12, -18] and caplog.messages.count("Compiling change") == 1
        assert jax.jit(jax.grad(lambda y: change(decay(), y)["change"][0]))(Y) == -2


def test_a_new_process_can_call_lapack(cache):
    code = f"""
import logging, numpy
from fracjax._jax import fingerprint
from {__name__} import inverse, stored_programs
fingerprint._LIBRARIES += ("tests",)
logging.basicConfig(format="%(message)s")
logging.getLogger("fracjax").setLevel("INFO")
with stored_programs():
    print(inverse(numpy.diag([2.0, 4.0])).sum())
"""
    options = {"capture_output": True, "text": True, "cwd": Path(__file__).parents[2]}
    options["env"] = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    runs = [subprocess.run([sys.executable, "-c", code], **options) for _ in range(2)]
    assert [(r.stdout, "Compiling" in r.stderr) for r in runs] == [
        ("0.75\n", True),
        ("0.75\n", False),
    ]


def test_damaged_entries_of_jax_go_and_other_files_stay(cache):
    whole = zlib.compress(os.urandom(1000))
    good = {"whole-cache": whole, "foreign-cache": b"other", "notes": b""}
    damaged = {"short-cache": whole[:500], "empty-cache": b"", "zeros-cache": bytes(100)}
    for _ in range(2):
        for name, content in (good | damaged).items():
            (cache / name).write_bytes(content)
        with stored_programs():
            assert {name for name in good | damaged if (cache / name).exists()} == {*good}


@pytest.mark.parametrize(("own_folder", "left"), [(True, "cd"), (False, "abcd")])
def test_the_least_recently_used_go_first(cache, own_folder, left):
    folder = cache_folder.programs_folder(cache)
    paths = [folder / "_", cache / "a-cache", folder / "b", cache / "c-cache", folder / "d"]
    with stored_programs(250, own_folder=own_folder):
        for age, path in enumerate(reversed(paths)):
            path.write_bytes(bytes(100))
            os.utime(path, (1e9 - age, 1e9 - age))
    assert "".join(path.name[0] for path in paths if path.exists()) == left
