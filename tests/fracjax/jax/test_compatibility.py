"""JAX's settings and features, around a solve and inside `f`. Most programs are only lowered."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

from fracjax import Caputo, solve, solve_batch
from fracjax._jax.threads import with_caller_settings
from fracjax.methods import JacobiRadau

MATRIX = 3 * np.eye(20) + np.random.default_rng(0).normal(size=(20, 20)) / 10


def coupled(t, y, rate):
    return -rate * (MATRIX.astype(y.dtype) @ y)


def single(f, rates, method=None):
    return solve(f, np.ones(20), 1.0, Caputo(0.8), rates[0], method=method).ys.sum()


def batch(f, rates):
    return solve_batch(f, np.ones(20), 1.0, Caputo(0.8), rates).ys.sum()


def spectral(f, rates):
    return single(f, rates, JacobiRadau(4))


@pytest.mark.parametrize("total", [single, batch, spectral])
def test_a_gpu_gets_full_precision_and_no_callback_under_strict_promotion(total):
    program = jax.jit(jax.value_and_grad(lambda rates: total(coupled, rates)))
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        text = program.trace(np.ones(64)).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)
    assert "callback" not in text


def implicit(t, y, rate):
    return -rate * jnp.linalg.solve(MATRIX + jnp.diag(y**2), y)


@pytest.mark.parametrize("total", [single, batch])
def test_lapack_in_f_gets_one_matrix_at_a_time(total):
    text = jax.jit(lambda rates: total(implicit, rates)).lower(np.ones(64)).as_text()
    shapes = re.findall(r"@lapack_.*? : \(tensor<([\dx]+)x[fc]", text)
    assert {shape.count("x") for shape in shapes} == {1}


def test_workers_have_the_callers_settings():
    def read():
        names = ["enable_x64", "debug_nans", "default_device", "default_matmul_precision"]
        return [getattr(jax.config, f"jax_{name}") for name in names]

    with (
        jax.enable_x64(False),
        jax.debug_nans(True),
        jax.default_device(jax.devices()[0]),
        jax.default_matmul_precision("bfloat16"),
    ):
        inside, carried = read(), with_caller_settings(read)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(carried).result() == inside
        assert pool.submit(read).result() == read() != inside


def square_with(backward):
    square = jax.custom_vjp(lambda y: y**2)
    square.defvjp(lambda y: (y**2, y), lambda y, cotangent: (backward(2 * y * cotangent),))
    return lambda t, y, rate: -rate * square(y)


def test_a_custom_vjp_in_f():
    f = square_with(lambda cotangent: cotangent)
    value, slope = jax.value_and_grad(lambda rate: solve(f, 1.0, 1.0, Caputo(1), rate).ys[0])(3.0)
    np.testing.assert_allclose([value, slope], [1 / 4, -1 / 16], rtol=1e-7)


def printing(t, y, rate):
    jax.debug.print("{}", t, ordered=True)
    return -rate * y


@pytest.mark.parametrize("total", [single, batch])
def test_what_cannot_work_names_its_cure(total):
    rates = np.ones(2)
    with pytest.raises(ValueError, match="ordered=False"):
        total(printing, rates)
    with pytest.raises(TypeError, match="custom_jvp"):
        total(square_with(lambda cotangent: jnp.clip(cotangent, -1, 1)), rates)
    specs = {"in_specs": PartitionSpec("x"), "out_specs": PartitionSpec("x")}
    mesh = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Auto,))
    with pytest.raises(ValueError, match="check_vma=False"):
        jax.shard_map(lambda rates: total(coupled, rates)[None], mesh=mesh, **specs)(rates)


SHARDED = """
import jax, numpy as np, fracjax
from jax.sharding import PartitionSpec as P
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
each = jax.vmap(lambda r: fracjax.solve(lambda t, y, r: r * y, 1.0, 1.0, fracjax.Caputo(1), r).ys)
rates = -np.linspace(1, 2, 4)
with jax.set_mesh(jax.make_mesh((2,), ("x",))):
    for solved in (each, jax.shard_map(each, in_specs=P("x"), out_specs=P("x"), check_vma=False)):
        ys = jax.jit(solved)(jax.device_put(rates, P("x")))
        np.testing.assert_allclose(np.ravel(ys), np.exp(rates), rtol=1e-8)
"""


def test_solves_with_sharded_arguments():
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)
