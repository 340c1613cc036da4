"""The speed targets of batches, on 4,096 members of the SEQIR model that differ in β.

Each call is run five times, by turns; a ratio is taken within a run, and a target must hold in the
median unless it says otherwise. An error is the largest over all outputs of some members, relative
to each component's largest value, against single solves at rtol 1e-12.
"""

import functools
import statistics
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fracjax
import fracjax.runtime
from benchmarks import _solvers as solvers
from benchmarks._measure import Call, in_fresh_process, installed, peak_memory, timed
from benchmarks._problems import ORDINARY, SEQIR, age_structured, batch_of, largest_error
from benchmarks._script import (
    Run,
    duration,
    error_text,
    figure,
    megabytes,
    run_script,
    table,
    verdict,
)

MEMBERS = 4096
RTOL = 2e-7
_PEER_RTOL = 1e-7
_MEMBERS_OF_MANY_STATES = 512
# Too few to share a mesh, which would take long to compile.
_QUICK_MEMBERS = 4


class Case(NamedTuple):
    """A batch: `args[0]` has a row per member, and so may the order and the break."""

    f: Callable[..., Any]
    y0: np.ndarray
    args: tuple[Any, ...]
    order: Any
    breaks: np.ndarray | None = None

    def solve(self, first: Any = None, order: Any = None) -> Any:
        first, order = (
            self.args[0] if first is None else first,
            self.order if order is None else order,
        )
        over = ["args", *["operator"] * np.ndim(order), *["breaks"] * (np.ndim(self.breaks) == 2)]
        given = (self.f, self.y0, SEQIR.ts, fracjax.Caputo(order), (first, *self.args[1:]))
        return fracjax.solve_batch(*given, over=over, breaks=self.breaks, rtol=RTOL).ys

    def member(self, index: int, rtol: float, order: Any = None) -> Any:
        args, own = jax.tree.map(lambda x: x[index] if np.ndim(x) else x, (self.args, self.order))
        breaks = self.breaks[index] if np.ndim(self.breaks) == 2 else self.breaks  # type: ignore[index]
        operator = fracjax.Caputo(own if order is None else order)
        return fracjax.solve(self.f, self.y0, SEQIR.ts, operator, args, breaks=breaks, rtol=rtol).ys

    def error(self, ys: Any, order: Any = None) -> float:
        some = range(1, len(ys), max(len(ys) // 16, 3))
        return max(largest_error(ys[k], np.asarray(self.member(k, 1e-12, order))) for k in some)


def _locked_down(t: Any, y: Any, args: Any) -> Any:
    beta, day = args
    parameters = (beta * jnp.where(t > day, 0.5, 1), *SEQIR.parameters[1:])
    return solvers.on_jax(SEQIR.rates)(t, y, parameters)


_BY_AGE = age_structured(16)


def _by_age(t: Any, y: Any, args: Any) -> Any:
    contacts, *rest = _BY_AGE.parameters
    return _BY_AGE.rates(t, y, (_Scaled(args[0], contacts), *rest), jnp)


class _Scaled(NamedTuple):
    """A matrix that all members share, times a number of each one's own."""

    scale: Any
    matrix: np.ndarray

    def __matmul__(self, vector: Any) -> Any:
        return self.scale * (self.matrix @ vector)


def _cases(count: int) -> dict[str, Case]:
    rng, parameters = np.random.default_rng(0), batch_of(SEQIR, count).parameters
    plain = Case(solvers.on_jax(SEQIR.rates), SEQIR.y0, parameters, SEQIR.order)
    days = rng.uniform(20, 60, count)
    locked = plain._replace(f=_locked_down)
    scales = rng.uniform(0.7, 1.4, min(count, _MEMBERS_OF_MANY_STATES))
    return {
        "one order": plain,
        "an order each": plain._replace(order=rng.uniform(0.6, 1, count)),
        "one break": locked._replace(args=(parameters[0], 40.0), breaks=np.array([40.0])),
        "a break each": locked._replace(args=(parameters[0], days), breaks=days[:, None]),
        "64 states": Case(_by_age, _BY_AGE.y0, (scales,), _BY_AGE.order),
    }


def _gradient(solve: Callable[..., Any], *inputs: Any) -> Call:
    """The solutions, after the reverse gradient of their sum of squares."""

    def objective(inputs: tuple) -> tuple[Any, Any]:
        return solvers.loss(ys := solve(*inputs)), ys

    both = jax.jit(jax.grad(objective, has_aux=True))
    return lambda: np.asarray(jax.block_until_ready(both(inputs))[1])


def _call(name: str, count: int) -> Call:
    """`name` is a case's, after a way to run it and a colon."""
    way, _, which = name.partition(": ")
    case = _cases(count)[which]
    first, peer = case.args[0], functools.partial(solvers.diffrax_of_beta, ORDINARY, _PEER_RTOL)
    ways: dict[str, Callable[[], Call]] = {
        "batch": lambda: lambda: np.asarray(case.solve()),
        "under jit": lambda: functools.partial(lambda f: np.asarray(f(first)), jax.jit(case.solve)),
        "gradient in β": lambda: _gradient(case.solve, first),
        "gradient in β and the order": lambda: _gradient(case.solve, first, case.order),
        "one by one": lambda: functools.partial(_one_by_one, case),
        "diffrax": lambda: solvers.diffrax(batch_of(ORDINARY, count), _PEER_RTOL),
        "diffrax's gradient in β": lambda: _gradient(peer(), first),
    }
    return ways[way]()


def _one_by_one(case: Case) -> np.ndarray:
    """On every core, as a batch that cannot share a mesh is."""
    with ThreadPoolExecutor(fracjax.runtime.cores()) as pool:
        return np.stack(
            list(pool.map(lambda k: np.asarray(case.member(k, RTOL)), range(len(case.args[0]))))
        )


def first_call(name: str, count: int) -> tuple[float, float]:
    """For a new process: seconds for the first call, and the peak memory."""
    return timed(_call(name, count))[1], peak_memory()


class Target(NamedTuple):
    """The most that one call may take, as a multiple of another."""

    name: str
    against: str
    most: float | None = None
    in_every_run: bool = False


def _section(*targets: Target) -> Callable[[Run], str]:
    def section(run: Run) -> str:
        count = _QUICK_MEMBERS if run.quick else MEMBERS
        usable = [t for t in targets if "diffrax" not in t.against or installed("diffrax")]
        usable = usable[: 1 if run.quick else None]
        calls = {name: _call(name, count) for target in usable for name in target[:2]}
        errors = {
            name: _cases(count)[name.partition(": ")[2]].error(
                call(), 1.0 if "diffrax" in name else None
            )
            for name, call in calls.items()
        }
        runs = [
            {name: timed(call)[1] for name, call in calls.items()} for _ in range(run.rounds(5))
        ]
        measured = []
        for name, error in errors.items():
            first, memory = (0, 0) if run.quick else in_fresh_process(first_call, name, count)
            seconds = statistics.median(times[name] for times in runs)
            measured.append(
                [name, error_text(error), duration(seconds), duration(first), megabytes(memory)]
            )
        compared = []
        for name, against, most, in_every_run in usable:
            ratios = [times[name] / times[against] for times in runs]
            judged = max(ratios) if in_every_run else statistics.median(ratios)
            wanted = (
                f"at most {most:.3g}{' in each' * in_every_run}: {verdict(judged <= most)}"
                if most
                else ""
            )
            compared.append([name, against, ", ".join(map(figure, ratios)), wanted])
        return "\n\n".join(
            [
                table(["Call", "Error", "Time", "First call, no cache", "Peak memory"], measured),
                table(["Call", "Against", "Ratio in each run", "Target"], compared),
            ]
        )

    return section


_BATCH = "batch: one order"
SECTIONS = {
    "peer": _section(Target(_BATCH, "diffrax: one order", 1, in_every_run=True)),
    "gradient": _section(
        Target("gradient in β: one order", _BATCH, 4),
        Target("gradient in β: one order", "under jit: one order", 4),
        Target("gradient in β: one order", "diffrax's gradient in β: one order", 1),
        Target("gradient in β and the order: an order each", _BATCH),
    ),
    "orders": _section(Target("batch: an order each", _BATCH, 1.6)),
    "breaks": _section(
        Target("batch: a break each", "batch: one break", 1.6),
        Target("batch: a break each", _BATCH),
    ),
    "states": _section(Target("batch: 64 states", "one by one: 64 states", 1 / 3)),
}

if __name__ == "__main__":
    run_script("batches", __doc__, SECTIONS)
