"""What a user runs, as a script that measures whichever fracjax is on the path.

    python -m benchmarks._user TASK ARGUMENTS...

Its last line holds its peak memory and its findings, in JSON. It uses public names only.
"""

import json
import runpy
import sys
from typing import Any

import numpy as np

from benchmarks._measure import peak_memory, side_by_side
from benchmarks._problems import SEQIR


def _rates(t: Any, y: Any, parameters: Any) -> Any:
    import jax.numpy as jnp

    return jnp.stack(SEQIR.rates(t, y, parameters, jnp))


def _value_and_gradient(solve: Any) -> list[float]:
    import jax

    both = jax.jit(jax.value_and_grad(lambda rates: (solve(rates) ** 2).sum()))
    value, gradient = both(np.array(SEQIR.parameters))
    return [float(value), *gradient.tolist()]


def gradient(order: str) -> list[float]:
    import fracjax

    operator = fracjax.Caputo(float(order))
    return _value_and_gradient(lambda p: fracjax.solve(_rates, SEQIR.y0, SEQIR.ts, operator, p).ys)


def diffrax_gradient() -> list[float]:
    import diffrax

    problem = diffrax.ODETerm(_rates), diffrax.Tsit5(), 0.0, SEQIR.ts[-1], None, SEQIR.y0
    options = {
        "saveat": diffrax.SaveAt(ts=SEQIR.ts),
        "stepsize_controller": diffrax.PIDController(1e-8, 1e-10),
    }
    return _value_and_gradient(lambda p: diffrax.diffeqsolve(*problem, p, **options).ys)


def warm(order: str, rounds: str) -> list[float]:
    """The seconds of a warm solve, and its last state."""
    import fracjax

    arguments = _rates, SEQIR.y0, SEQIR.ts, fracjax.Caputo(float(order)), SEQIR.parameters

    def call() -> np.ndarray:
        return np.asarray(fracjax.solve(*arguments).ys)

    last = call()[-1]
    return [*side_by_side([call], int(rounds)), *last.tolist()]


def command(*arguments: str) -> list[float]:
    sys.argv[1:] = arguments
    try:
        runpy.run_module("fitting", run_name="__main__")
    except SystemExit as end:
        if end.code:
            raise
    return []


if __name__ == "__main__":
    found = globals()[sys.argv[1]](*sys.argv[2:])
    package = sys.modules.get("fracjax") or sys.modules.get("fitting")
    print(json.dumps([peak_memory(), found, package and package.__file__]))
