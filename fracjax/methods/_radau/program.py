"""A solve as one differentiable loop over flat inputs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._numerics.status import Status
from fracjax.methods._radau.march import Summary, Task, blank_mesh, event_counts, march
from fracjax.methods._radau.modes import build_modes
from fracjax.methods._radau.probe import (
    Leaves,
    mixed_direction,
    some_leaves,
    with_leaves,
)
from fracjax.methods._radau.reverse import pull_back
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import Equation


def _with_modes(equation: Equation, rules: Rules) -> Equation:
    edges = lax.stop_gradient(equation.timeline.edges)
    span = jnp.where(edges[-1] > edges[0], edges[-1] - edges[0], 1)
    modes = build_modes(equation.operator, span, rules.settings.rtol, rules.reach)
    return equation._replace(modes=modes)


def prepare(task: Task, rules: Rules) -> Task:
    """The task with its modes built."""
    equation = _with_modes(task.equation, rules)
    sound = equation.modes.accurate | (task.status != int(Status.SUCCESS))
    status = jnp.where(sound, task.status, jnp.int32(Status.KERNEL_INACCURATE))
    return task._replace(equation=equation, status=status)


def _places(equation: Equation, part: Callable[[Equation], Any]) -> set[int]:
    """The indices of a part's numbers among the equation's leaves."""
    leaves, structure = jax.tree.flatten(equation)
    return set(jax.tree.leaves(part(jax.tree.unflatten(structure, range(len(leaves))))))


def _in_operator(equation: Equation) -> set[int]:
    return _places(equation, lambda equation: equation.operator)


def _with_idle_modes_skipped(task: Task) -> Task:
    modes = task.equation.modes
    modes = modes._replace(idle=jnp.all(modes.memoryless))
    return task._replace(equation=task.equation._replace(modes=modes))


def _dependents(equation: Equation, rules: Rules) -> Callable[[Leaves], Leaves]:
    """From some leaves of an equation without modes, to those and the weights that they move."""
    count, in_operator = len(jax.tree.leaves(equation)), _in_operator(equation)

    def dependents(changed: Leaves) -> Leaves:
        if in_operator.isdisjoint(changed):
            return changed
        weights = _with_modes(with_leaves(equation, changed), rules).modes.weights
        # The modes are the equation's last field, and the weights their first.
        return changed | dict(enumerate(weights, count))

    return dependents


@dataclasses.dataclass(frozen=True)
class RadauLoop:
    """The `Loop` whose inputs are the leaves of a task without modes."""

    structure: Any
    rules: Rules

    def _rules(self, equation: Equation, active: Sequence[int]) -> Rules:
        edges_move = not _places(equation, lambda e: e.timeline.edges).isdisjoint(active)
        cuts = self.rules.cuts or (edges_move and equation.timeline.segments > 1)
        return self.rules._replace(cuts=cuts)

    def _direction(self, equation: Equation, active: Sequence[int]) -> Leaves:
        equation = lax.stop_gradient(equation)
        count = len(jax.tree.leaves(equation))
        inputs = some_leaves(equation, [index for index in active if index < count])
        return jax.jvp(_dependents(equation, self.rules), (inputs,), (mixed_direction(inputs),))[1]

    def forward(self, inputs: Sequence[Array], active: Sequence[int]) -> tuple[Array, Any]:
        task = self.structure.unflatten(inputs)
        prepared = prepare(task, self.rules)
        if _in_operator(task.equation).isdisjoint(active):
            prepared = _with_idle_modes_skipped(prepared)
        return march(
            prepared, self._direction(task.equation, active), self._rules(task.equation, active)
        )

    def shapes(self, inputs: Sequence[Array]) -> tuple[Any, Any]:
        task = self.structure.unflatten(inputs)
        real: Any = functools.partial(jax.ShapeDtypeStruct, dtype=task.ts.dtype)
        count: Any = jax.ShapeDtypeStruct((), jnp.int32)
        mesh = jax.eval_shape(lambda: blank_mesh(self.rules.recorded, task.ts.dtype))
        summary = Summary(
            count, real(()), count, count, count, event_counts(task.equation.f, count, count), mesh
        )
        return real((task.ts.size, task.equation.y0.size)), summary

    def pull_back(
        self,
        inputs: Sequence[Array],
        active: Sequence[int],
        cotangent: Array,
        wanted: Sequence[int],
    ) -> list[Array]:
        task = self.structure.unflatten(inputs)
        times_index = len(jax.tree.leaves(task.equation))
        leaves = some_leaves(task.equation, [index for index in wanted if index < times_index])
        moved, pull = jax.vjp(_dependents(task.equation, self.rules), leaves)
        direction = self._direction(task.equation, active)
        d_moved, d_ts = pull_back(
            prepare(task, self.rules),
            cotangent,
            tuple(moved),
            direction,
            self._rules(task.equation, active),
        )
        found = pull(d_moved)[0] | {times_index: d_ts}
        # A failed solve that the loss ignores must not leave NaN in inputs shared with others.
        matters = jnp.any(cotangent != 0)
        return [jnp.where(matters, found.get(i, jnp.zeros_like(inputs[i])), 0) for i in wanted]
