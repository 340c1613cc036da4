"""`solve_batch` and `summarize_batch`, against single solves and closed forms."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

import fracjax
from fracjax import Caputo, SolveError, Status, solve, solve_batch, summarize_batch
from fracjax._batch.quantiles import QuantileSketch
from fracjax.methods import JacobiRadau
from tests.reference import relative_error, sir

Y0, TIMES, COUNT = [762, 1, 0], np.arange(0.0, 31, 2), 360


def outbreak(t, y, p):
    return sir(t, y, p) + p["runaway"] * y**2


def scenarios(seed):
    rng = np.random.default_rng(seed)
    beta = np.exp(rng.uniform(np.log(0.3), np.log(4), COUNT))
    gamma = np.where(np.arange(COUNT) % 50 == 7, 1e5, rng.uniform(0.2, 0.6, COUNT))
    orders = np.r_[np.full(COUNT - 40, rng.uniform(0.3, 1)), np.linspace(0.3, 1, 40)]
    return orders, {"beta": beta, "gamma": gamma, "N": 763, "runaway": np.zeros(COUNT)}


def run(function, orders, args, **options):
    over = ("operator", "args")
    return function(outbreak, Y0, TIMES, Caputo(orders), args, over=over, rtol=1e-7, **options)


@pytest.mark.optimised
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000))
def test_every_member_meets_the_tolerance(seed):
    orders, args = scenarios(seed)
    batch = run(solve_batch, orders, args)
    assert np.mean(batch.stats["rejected_steps"] == 0) > 0.5, "most members share a mesh"
    for k, ys in enumerate(np.asarray(batch.ys)):
        member = jax.tree.map(lambda x, k=k: x[k] if np.ndim(x) else x, args)
        alone = solve(outbreak, Y0, TIMES, Caputo(orders[k]), member, rtol=1e-10)
        assert relative_error(ys, alone.ys) < 1e-7


@pytest.mark.optimised
def test_failed_members_spoil_no_others():
    orders, args = scenarios(0)
    clean = run(solve_batch, orders, args)
    args["beta"][0], args["runaway"][100] = np.nan, 0.01
    with pytest.raises(SolveError, match="member 0, the first of 2 of 360") as raised:
        run(solve_batch, orders, args)
    batch = raised.value.solution
    assert batch.status[np.array([0, 100])].tolist() == [Status.NOT_FINITE, Status.BLOW_UP]
    assert np.isnan(batch.ys[np.array([0, 100]), 1:]).all()
    np.testing.assert_allclose(batch.ys[batch.success], clean.ys[batch.success], atol=763e-7)


@pytest.mark.optimised
def test_summaries_and_progress():
    orders, args = scenarios(1)
    args["beta"][5] = np.nan
    seen = []
    summary = run(summarize_batch, orders, args, throw=False, progress=lambda *n: seen.append(n))
    ys = np.asarray(run(solve_batch, orders, args, throw=False).ys)
    good = summary.success
    assert good.sum() == COUNT - 1 and np.isnan(summary.peak[5]).all()
    assert (summary.peak[good] >= ys[good].max(1) * (1 - 1e-8)).all()
    for k in (0, 1, 4):
        own = jax.tree.map(lambda x: x[k] if np.ndim(x) else x, args)  # noqa: B023
        times = summary.peak_time[k, 1] * np.array([0.999, 1, 1.001]) + [0, 0, 1e-3]
        around = solve(sir, Y0, times, Caputo(orders[k]), own).ys[:, 1]
        assert around.argmax() == 1 or summary.peak_time[k, 1] in (0, TIMES[-1])
        np.testing.assert_allclose(summary.peak[k, 1], around[1], rtol=1e-7)
    np.testing.assert_allclose(summary.final[good], ys[good, -1], rtol=1e-7)
    np.testing.assert_allclose(summary.quantiles, np.quantile(ys[good], [0.025, 0.5, 0.975], 0))
    assert seen == sorted(seen) and seen[-1] == (COUNT, COUNT)


@pytest.mark.optimised
def test_summaries_of_a_function_of_the_states():
    orders, args = scenarios(1)
    ys = np.asarray(run(solve_batch, orders, args).ys)
    ever = ys[..., 1] + ys[..., 2]
    summary = run(summarize_batch, orders, args, outputs=lambda y: y[..., 1] + y[..., 2])
    assert (summary.peak >= ever.max(1) * (1 - 1e-8)).all()
    np.testing.assert_allclose(summary.peak, ever.max(1), rtol=1e-3)
    np.testing.assert_allclose(summary.final, ever[:, -1], rtol=1e-7)
    np.testing.assert_allclose(summary.quantiles, np.quantile(ever, [0.025, 0.5, 0.975], 0))
    with pytest.raises(ValueError, match="keeps the axes of members and of times"):
        run(summarize_batch, orders, args, outputs=np.sum)


def test_a_quick_start_gives_each_member_its_own_steps():
    orders, args = scenarios(1)
    batch = run(solve_batch, orders, args, quick_start=True)
    for k in (0, 7, 200, COUNT - 1):
        member = jax.tree.map(lambda x, k=k: x[k] if np.ndim(x) else x, args)
        alone = solve(outbreak, Y0, TIMES, Caputo(orders[k]), member, rtol=1e-10)
        assert relative_error(batch.ys[k], alone.ys) < 1e-7
    assert np.mean(batch.stats["rejected_steps"] > 0) > 0.9, "a shared mesh rejects none"


def test_quantiles_of_a_million_rows_are_close_in_rank():
    sketch, levels = QuantileSketch(1), np.array([0.025, 0.5, 0.975])
    for rows in np.split(np.random.default_rng(0).permutation(10**6)[:, None] / 1e6, 500):
        sketch.add(rows)
    np.testing.assert_allclose(sketch.quantiles(levels)[:, 0], levels, atol=1e-3)


def switched(t, y, p):
    return (t > 1.3) - p * y**2


def test_jumps_breaks_and_every_operator_on_a_shared_mesh(as_on_a_gpu):
    operators = [
        Caputo(1.3),
        fracjax.AtanganaBaleanu(0.7),
        fracjax.CaputoFabrizio(0.8),
        fracjax.Prabhakar(0.6, 0.8, 0.4, 0.3),
        fracjax.DistributedOrder(lambda a: 2 * a),
        fracjax.MultiTerm([0.9, 0.3], [1, 0.5]),
    ]
    shared = ([3, 0, 1.3, 0.5], fracjax.Blockwise(operators, [1] * 6))
    options = {"breaks": [1.3], "dy0": 0.2, "rtol": 1e-6}
    y0, rates = np.linspace(0.5, 1, 100)[:, None] * np.ones(6), np.linspace(0.5, 1, 100)
    batch = jax.jit(
        lambda y0: solve_batch(switched, y0, *shared, rates, over=("y0", "args"), **options)
    )(y0)
    assert np.mean(batch.stats["rejected_steps"] == 0) > 0.8
    for k in (0, 13, 57):
        alone = solve(switched, y0[k], *shared, rates[k], **options)
        assert relative_error(batch.ys[k], alone.ys) < 1e-6


def square(t, y, rate):
    return rate * y**2


def test_gradients_pass_failed_members_by():
    def total(y0, rates):
        batch = solve_batch(square, y0, 1.0, Caputo(1), rates)
        return jnp.sum(jnp.where(batch.success, batch.ys[:, 0], 0))

    rates = np.array([-1, 5, np.nan, 0.5])
    d_y0, d_rates = jax.grad(total, (0, 1))(1.0, rates)
    np.testing.assert_allclose(d_rates, [0.25, 0, 0, 4], rtol=1e-6)
    assert d_y0 == pytest.approx(4.25, rel=1e-6)


def test_batched_breaks_and_list_operators_in_tight_memory():
    breaks, weights = np.array([[0.2], [0.5], [0.9]]), np.array([[1.0], [2], [4]])
    batch = solve_batch(
        lambda t, y, p: {"y": 1.0 * (t > p["from"])},
        {"y": 0},
        1,
        fracjax.MultiTerm([1], weights),
        {"from": breaks[:, 0].tolist()},
        over=("operator", "args", "breaks"),
        breaks=breaks,
        max_memory=1,
    )
    np.testing.assert_allclose(batch.ys["y"], (1 - breaks) / weights, rtol=1e-8)


def test_orders_by_name_and_a_table_of_scenarios():
    def f(t, y, p):
        return {"b": p["gain"], "a": p["gain"]}

    orders, table = np.array([0.4, 0.7, 1.0]), pd.DataFrame({"gain": [1.0, 2, 3]})
    operator = Caputo({"b": orders, "a": 1})
    ys = solve_batch(f, {"b": 0, "a": 0}, 2, operator, table, over=("operator", "args")).ys
    np.testing.assert_allclose(ys["a"][:, 0], 2 * table["gain"], rtol=1e-8)
    exact = table["gain"] * 2**orders / scipy.special.gamma(1 + orders)
    np.testing.assert_allclose(ys["b"][:, 0], exact, rtol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"over": ("ts",)}, "`over` must name"),
        ({"args": 1.0}, "no array with a batch axis"),
        ({"over": ("y0", "args"), "y0": np.ones(2)}, "y0 has 2, args has 3"),
        ({"args": np.ones(0)}, "empty"),
        ({"max_memory": 0}, "`max_memory`"),
    ],
)
def test_bad_batches_are_named(change, message):
    given = {"f": square, "y0": 1.0, "ts": 1.0, "operator": Caputo(1), "args": np.ones(3)}
    with pytest.raises(ValueError, match=message):
        solve_batch(**(given | change))


def test_solve_batch_and_gradient_lower_for_cuda_without_callbacks():
    def program(rates):
        single = jax.grad(lambda rate: solve(square, 1.0, 1.0, Caputo(0.8), rate).ys[0])(rates[0])
        return single, solve_batch(square, 1.0, 1.0, Caputo(0.8), rates).ys

    exported = jax.export.export(jax.jit(program), platforms=["cuda"])(-np.ones(100))
    assert "custom_call" not in exported.mlir_module()


def mixing(t, y, rate):
    return -rate * y + (y.mean() - y)


@pytest.mark.parametrize("method", [None, JacobiRadau(8)])
def test_lapack_gets_one_matrix_at_a_time(method):
    """Given a stack, it waits for JAX's other threads, and a batch keeps them all waiting too."""
    program = jax.jit(lambda k: solve(mixing, np.ones(14), 1.0, Caputo(0.8), k, method=method).ys)
    shapes = re.findall(r"@lapack_.*? : \(tensor<([\dx]+)x[fc]", program.lower(1.0).as_text())
    assert {shape.count("x") for shape in shapes} == {1}


def test_members_with_a_large_dense_jacobian():
    rates = np.linspace(1, 2, 8)
    ys = solve_batch(mixing, np.ones(120), 1.0, Caputo(1), rates).ys
    np.testing.assert_allclose(ys[:, 0, 7], np.exp(-rates), rtol=1e-8)


SHARDED = """
import jax, numpy as np, fracjax
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)
def solved(rates):
    return fracjax.solve_batch(lambda t, y, r: r * y, 1.0, 1.0, fracjax.Caputo(1), rates).ys[:, 0]
for count in (1, 200, 201):
    rates = -np.linspace(1, 2, count)
    np.testing.assert_allclose(ys := solved(rates), np.exp(rates), rtol=1e-8)
assert len(ys.sharding.device_set) == 3
mesh, rows = jax.make_mesh((3,), ("x",)), jax.sharding.PartitionSpec("x")
with jax.set_mesh(mesh):
    few = jax.device_put(rates[:6], rows)
    inside = jax.shard_map(solved, in_specs=rows, out_specs=rows, check_vma=False)
    for way in (solved, jax.jit(solved), jax.jit(inside)):
        np.testing.assert_allclose(ys := way(few), np.exp(rates[:6]), rtol=1e-8)
        assert not ys.sharding.is_fully_replicated
scale = jax.grad(lambda scale: solved(scale * rates).sum())(1.0)
np.testing.assert_allclose(scale, np.sum(rates * np.exp(rates)), rtol=1e-7)
"""


@pytest.mark.thorough
def test_several_devices():
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    root = Path(__file__).parents[3]
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, cwd=root, check=True)
