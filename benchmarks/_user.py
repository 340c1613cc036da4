"""What a user runs, as a script that measures whichever fracjax is on the path.

    python -m benchmarks._user TASK ARGUMENTS...

Its last line holds its peak memory and its findings, in JSON. It uses public names only.
"""

import functools
import json
import runpy
import sys
from typing import Any

import numpy as np

from benchmarks._measure import peak_memory, side_by_side, timed
from benchmarks._problems import BETA_RANGE, SEQIR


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


def _of_beta(beta: Any, f: Any = _rates, operator: Any = None, **options: Any) -> Any:
    import fracjax

    solver = fracjax.solve_batch if np.ndim(beta) else fracjax.solve
    operator, args = operator or fracjax.Caputo(SEQIR.order), (beta, *SEQIR.parameters[1:])
    return solver(f, SEQIR.y0, SEQIR.ts, operator, args, rtol=2e-7, **options).ys


def _lagged(t: Any, y: Any, parameters: Any, past: Any) -> Any:
    return _rates(t, y, parameters) + 0.01 * (past[0] - y)


def _vaccinated(t: Any, y: Any, parameters: Any) -> Any:
    return y + 0.2 * y[0] * np.array([-1.0, 0, 0, 0, 0, 1])


def cold_and_warm(members: str, extras: str, way: str) -> list[float]:
    """The seconds of a warm call, those spent on timing it, and the sum of its result."""
    import jax

    import fracjax

    beta = np.linspace(*BETA_RANGE, int(members)) if int(members) else BETA_RANGE[0]
    options: dict[str, Any] = {}
    if extras == "campaign":
        options["events"] = [fracjax.Event(at=30.0, change=_vaccinated)]
    if extras == "everything":
        event = fracjax.Event(when=lambda t, y, p: y[0] - 0.6, change=_vaccinated, direction=1)
        operator = fracjax.FractalFractional(fracjax.Caputo(SEQIR.order), 0.9)
        options = {"f": _lagged, "operator": operator, "delays": [7.0], "events": [event]}
    solve = functools.partial(_of_beta, **options)
    slope = jax.grad(lambda beta: (solve(beta) ** 2).sum())
    call = functools.partial({"values": solve, "grad": slope, "jit": jax.jit(slope)}[way], beta)
    total = float(np.sum(np.asarray(call())))
    (warm,), spent = timed(lambda: side_by_side([lambda: jax.block_until_ready(call())], 3))
    return [warm, spent, total]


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
