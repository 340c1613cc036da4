"""How many members go side by side, and over how many steps, in the memory that is allowed."""

import dataclasses

import jax

from fracjax._batch.groups import node_count
from fracjax._batch.impulses import are_timed
from fracjax._batch.problems import Problems
from fracjax._jax.placement import on_cpu
from fracjax.methods._radau import Radau
from fracjax.methods._radau.lanes import FEW_COMPONENTS
from fracjax.methods._radau.modes import kernel_transform
from fracjax.methods._radau.tableau import stage_count

#: Fewer members than this do not repay a shared mesh.
FEWEST_SHARING = 48
_MOST_COMPONENTS = 128
MOST_STEPS = 192
_STEPS = (MOST_STEPS, 128, 112, 96, 80, 64, 48)
# Larger tables of weights cost more to clear than a longer mesh is likely to repay.
_TABLE_BYTES = 2**25
_USUAL_STEPS = 64
# What a single solve and its gradient hold for each component, besides the Jacobian.
_BYTES_ALONE = 2**17


def widest(size: int) -> tuple[int, int]:
    """Alone and sharing. A GPU wants all there is."""
    # On a CPU a tile's past should stay in cache, but LLVM unrolls a loop over 32 in place of
    # vectorising it.
    return (1, 64) if on_cpu() else (min(size, 8192), min(size, 32768))


def _is_plain(problems: Problems) -> bool:
    """Whether the equation is one that a tile can step."""

    def unusual(problems: Problems) -> tuple:
        problem = problems.member(0).problem
        operator = problem.operator
        return (
            problem.higher,
            problem.lags,
            problem.dwells,
            operator.poles(),
            operator.fractal_dimension(),
        )

    plain = all(part is None for part in jax.eval_shape(unusual, problems))
    return plain and are_timed(problems.stacked.problem.events)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Capacity:
    #: Members side by side, when solved alone and on a shared mesh.
    alone: int
    sharing: int = 0
    #: The most steps of a shared mesh; 0 if the members cannot share one.
    steps: int = 0
    #: As in the settings, for stages that see no problem.
    rtol: float = 0.0
    max_steps: int = 0

    @classmethod
    def of(cls, problems: Problems, max_memory: float, numbers: int | None = None) -> "Capacity":
        """For a gradient, `numbers` counts those of the operator that are differentiated."""
        problem, method = problems.stacked.problem, problems.stacked.method
        size, dtype = problem.y0.shape[1], problem.y0.dtype
        alone, width = widest(problems.size)
        alone = max(1, min(alone, int(max_memory // (size * (_BYTES_ALONE + 4096 * size)))))
        if type(method) is not Radau or not problem.ts.size or problems.size < FEWEST_SHARING:
            return cls(alone)
        most = _MOST_COMPONENTS if method.bandwidth is None else FEW_COMPONENTS
        if size > most or problems.rates.hides_jumps or not _is_plain(problems):
            return cls(alone)

        symbol = lambda p: kernel_transform(p.member(0).problem.operator, problem.ts[:1])  # noqa: E731
        kernels, stages = jax.eval_shape(symbol, problems).shape[1], stage_count(dtype)
        block = stages**2 * kernels * node_count(problems) * (1 + (numbers or 0)) * dtype.itemsize
        each = 2 if on_cpu() else 1
        histories = each if numbers is None else 2 * each + 1 + numbers
        per_step = histories * stages * size * dtype.itemsize
        if numbers is not None and size <= FEW_COMPONENTS:
            per_step += 4 * (stages + 1) * size**2
        read = sum(
            problems.leaves[k].size
            for k in problems.indices(lambda p: p.f)
            if not problems.batched[k]
        )
        per_member = (2 * problem.ts.size * size + 4 * size**2) * dtype.itemsize
        per_member += 0 if numbers is None else (stages + 3) * read * dtype.itemsize
        for steps in _STEPS:
            table = block * steps * (steps + 1) // 2
            fitting = (max_memory - 2 * table) // (steps * per_step + per_member)
            if fitting >= min(width, 16) and (table <= _TABLE_BYTES or steps <= _USUAL_STEPS):
                width, settings = min(width, int(fitting) // 16 * 16 or width), problems.settings
                return cls(alone, width, steps, settings.rtol, settings.max_steps)
        return cls(alone)
