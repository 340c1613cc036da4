"""Where work is placed, and what is compiled for a device that is not there."""

import logging
import re

import jax
import numpy as np
import pytest

from fracjax import Caputo, runtime, solve_batch
from fracjax._batch import devices
from fracjax._jax import compiler, placement, single_kernel


@pytest.fixture
def with_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(runtime, "cores", lambda: 8)


def test_only_a_large_batch_leaves_the_cpu(with_a_gpu):
    assert runtime.goes_to_gpu(10**5) and not runtime.goes_to_gpu(1000)
    assert not placement.on_cpu()
    with runtime.preferring_cpu():
        assert placement.on_cpu() and runtime.goes_to_gpu(10**5)
    with jax.default_device(jax.devices("cpu")[0]), runtime.preferring_cpu():
        assert not runtime.goes_to_gpu(10**5)
    assert devices.devices_for(10**5, quick_start=True) == [placement.host()]


def test_a_gpu_sets_the_memory_unless_the_caller_has():
    default = devices.limit_of(devices.DEFAULT_MAX_MEMORY)
    assert devices.working_bytes(default) == 2**30
    with placement.lowering_for(False):
        assert devices.working_bytes(default) > 2**32
        assert devices.working_bytes(devices.limit_of(float(2**30))) == 2**30


def decay(t, y, rate):
    return -rate * y


def test_a_batch_takes_the_form_of_the_platform_that_it_is_lowered_for():
    program = jax.jit(lambda rates: solve_batch(decay, 1.0, 1.0, Caputo(0.8), rates).ys)
    traced = program.trace(np.ones(100))
    gpu, cpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cuda", "cpu"))
    history = re.compile(r"dot_general.*tensor<32x7x1x\d+xf64>")
    assert history.search(gpu) and not history.search(cpu)
    assert "xla_cpu_small_call" in cpu and "xla_cpu_small_call" not in gpu


def test_the_host_compiles_no_fallback_that_no_member_needs(caplog):
    rates = np.linspace(1, 2, 300)
    with caplog.at_level(logging.INFO, "fracjax.runtime"):
        loss = lambda k: solve_batch(lambda t, y, k: -k * y, 1.0, 1.0, Caputo(1), k).ys.sum()  # noqa: E731
        np.testing.assert_allclose(jax.grad(loss)(rates), -np.exp(-rates), rtol=1e-7)
    assert caplog.messages.count("Compiling solve_block") == 1, "the pilots' program alone"


def test_a_release_that_is_not_known_is_checked(monkeypatch, caplog):
    monkeypatch.setattr(compiler, "TESTED_JAXLIB", ())
    assert compiler._is_known.__wrapped__("xla_cpu_prefer_vector_width", 512)
    assert not compiler._is_known.__wrapped__("xla_no_such_option", 1)
    assert single_kernel._passes_check.__wrapped__()
    monkeypatch.setattr(single_kernel, "_REQUEST", "a_request_that_xla_ignores")
    monkeypatch.setattr(single_kernel, "_marked", lambda function, x: function(x))
    assert not single_kernel._passes_check.__wrapped__()
    assert "half speed" in caplog.text
