"""Kernel launches and waits of the host, counted in a program that is compiled for a GPU.

No GPU is needed, only JAX's CUDA plugin. Each test of a loop whose count is not known, and each
branch, makes the host wait for the GPU, unless the loop is in a command buffer.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

# NVIDIA's figures for an H100 SXM, in the form of XLA's `GpuTargetConfigProto`.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    **{f"block_dim_limit_{a}": n for a, n in zip("xyz", (2**31 - 1, 65535, 65535), strict=True)},
    **{f"thread_dim_limit_{a}": n for a, n in zip("xyz", (1024, 1024, 64), strict=True)},
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
}
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?\S+ = (?:\(.*?\)|\S+) ([\w-]+)\(")


def gpu_to_compile_for() -> Any:
    """The machine's own, or an H100 that is only described; None without the plugin."""
    from jax.experimental import topologies

    if jax.default_backend() == "gpu":
        return jax.devices()[0]
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "H100"'
    target += " dnn_version_info { major: 9 minor: 10 }"
    try:
        described = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
    except (RuntimeError, NotImplementedError, ValueError):
        return None
    return described.devices[0]


class Count(NamedTuple):
    launches: float
    waits: float

    def plus(self, other: "Count", times: float = 1) -> "Count":
        return Count(self.launches + times * other.launches, self.waits + times * other.waits)


class Program:
    def __init__(self, function: Callable[[Any], Any], x: np.ndarray, device: Any):
        there = jax.sharding.SingleDeviceSharding(device)
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there)
        options = {"xla_gpu_enable_command_buffer": ""}
        self.text = jax.jit(function, compiler_options=options).lower(shape).compile().as_text()
        found = re.findall(r"^%?([\w.-]+) \([^\n]*\{\n(.*?)^\}", self.text, re.M | re.S)
        self._computations = dict(found)

    def _instructions(self, name: str) -> Iterator[tuple[str, str]]:
        for line in self._computations[name].splitlines():
            if kind := _INSTRUCTION.match(line):
                yield kind[1], line

    def loop(self, scope: str) -> str:
        """The instruction of the first loop that is directly in a `jax.named_scope`."""
        lines = (line for line in self.text.splitlines() if " while(" in line)
        return next(line for line in lines if f'/{scope}/while"' in line)

    def one_pass(self, loop: str, passes: Callable[[str, int], float], depth: int = 0) -> Count:
        """`passes` says how often a loop runs, given its instruction and its depth in this one."""
        total = Count(0, 0)
        for name in re.findall(r"(?:body|condition)=%?([\w.-]+)", loop):
            total = total.plus(self._count(name, passes, depth))
        return total

    def _count(self, name: str, passes: Callable[[str, int], float], depth: int) -> Count:
        total = Count(0, 0)
        for kind, line in self._instructions(name):
            if kind == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                times = int(known[1]) if known else passes(line, depth)
                total = total.plus(self.one_pass(line, passes, depth + 1), times)
                total = total.plus(Count(0, 0 if known else times + 1))
            elif kind == "conditional":
                branches = re.findall(r"%([\w.-]+)", line.partition("_computation")[2])
                counts = [
                    self._count(b, passes, depth) for b in branches if b in self._computations
                ]
                total = total.plus(max(counts)).plus(Count(0, 1))
            elif kind not in _NO_KERNEL:
                total = total.plus(Count(1, 0))
        return total
