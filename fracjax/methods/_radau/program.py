"""A solve as one differentiable loop over flat inputs."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._numerics.status import Status
from fracjax._operators.composite import Blockwise
from fracjax.methods._radau import tape
from fracjax.methods._radau.adjoint import pull_back
from fracjax.methods._radau.dwell import with_dwell_times
from fracjax.methods._radau.march import Summary, Task, blank_mesh, event_counts, march
from fracjax.methods._radau.modes import Modes, build_modes
from fracjax.methods._radau.probe import Leaves, mixed_direction, some_leaves, with_leaves
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import Equation


def _modes_of(equation: Equation, rules: Rules) -> Modes:
    span = lax.stop_gradient(equation.timeline.span)
    span, operator = jnp.where(span > 0, span, 1), equation.operator
    if equation.dwells is None:
        return build_modes(operator, span, rules.settings.rtol, rules.reach)
    assert isinstance(operator, Blockwise)
    return with_dwell_times(operator, equation.dwells, span, rules)


def _with_modes(task: Task, modes: Modes) -> Task:
    sound = modes.accurate | (task.status != int(Status.SUCCESS))
    status = jnp.where(sound, task.status, jnp.int32(Status.KERNEL_INACCURATE))
    return task._replace(equation=task.equation._replace(modes=modes), status=status)


def prepare(task: Task, rules: Rules) -> Task:
    """The task with its modes built. Where no component has memory, steps will skip them."""
    modes = _modes_of(task.equation, rules)
    idle = None if task.equation.dwells else jnp.all(modes.memoryless)
    return _with_modes(task, modes._replace(idle=idle))


def _places(equation: Equation, part: Callable[[Equation], Any]) -> set[int]:
    """The indices of a part's numbers among the equation's leaves."""
    leaves, structure = jax.tree.flatten(equation)
    return set(jax.tree.leaves(part(jax.tree.unflatten(structure, range(len(leaves))))))


def _edges_move(equation: Equation, active: Sequence[int]) -> bool:
    return not _places(equation, lambda e: e.timeline.edges).isdisjoint(active)


def _linearised(
    task: Task, rules: Rules, active: Sequence[int]
) -> tuple[Task, Leaves, Callable[[Leaves], Leaves]]:
    """The prepared task, the probe's direction, and the map from tangents of the `active` leaves
    to those of the prepared equation."""
    equation, count = task.equation, len(jax.tree.leaves(task.equation))
    inputs = some_leaves(equation, [index for index in active if index < count])
    direction = mixed_direction(lax.stop_gradient(inputs))
    if equation.f.pieces is not None and _edges_move(equation, active):
        timeline = equation.timeline.with_ties(equation.f.pieces.times)
        equation = equation._replace(timeline=timeline, ties=())
        task = task._replace(equation=equation)
    if _places(equation, lambda e: (e.operator, e.dwells)).isdisjoint(active):
        return prepare(task, rules), direction, lambda tangents: tangents

    def with_weights(changed: Leaves) -> tuple[Leaves, Modes]:
        modes = _modes_of(with_leaves(equation, changed), rules)
        # The modes are the equation's last field. Their first are the weights, then the exponents.
        moving = (
            modes.weights
            if equation.operator.poles() is None
            else (*modes.weights, *modes.exponents)
        )
        return changed | dict(enumerate(moving, count)), modes

    _, linear, modes = jax.linearize(with_weights, inputs, has_aux=True)
    return _with_modes(task, modes), linear(direction), linear


@dataclasses.dataclass(frozen=True)
class RadauLoop:
    """The `Loop` whose inputs are the leaves of a task without modes, and then of any tape."""

    structure: Any
    rules: Rules
    #: The inputs in which a tape, returned as the last extra, is to be differentiated.
    taping: tuple[int, ...] = ()
    tape_structure: Any = None

    def _unpacked(self, inputs: Sequence[Array]) -> tuple[Task, tape.Block | None]:
        count = self.structure.num_leaves
        kept = self.tape_structure and self.tape_structure.unflatten(inputs[count:])
        return self.structure.unflatten(inputs[:count]), kept

    def _rules(self, equation: Equation, active: Sequence[int]) -> Rules:
        cuts = self.rules.cuts or (_edges_move(equation, active) and equation.timeline.segments > 1)
        return self.rules._replace(cuts=cuts)

    def forward(
        self, inputs: Sequence[Array], active: Sequence[int], tangents: int = 1
    ) -> tuple[Array, Any]:
        (task, kept), active = self._unpacked(inputs), active or self.taping
        if not active:
            return march(prepare(task, self.rules), self.rules)
        rules = self._rules(task.equation, active)
        task, direction, _ = _linearised(task, rules, active)
        given = direction, rules, tangents, bool(self.taping)
        rows, summary, block = tape.sweep_forwards(task, kept, *given)
        return rows, (summary, block)

    def shapes(self, inputs: Sequence[Array]) -> tuple[Any, Any]:
        task, _ = self._unpacked(inputs)
        real: Any = functools.partial(jax.ShapeDtypeStruct, dtype=task.ts.dtype)
        count: Any = jax.ShapeDtypeStruct((), jnp.int32)
        mesh = jax.eval_shape(lambda: blank_mesh(self.rules.recorded, task.ts.dtype))
        events = event_counts(task.equation.f, count, count)
        summary = Summary(count, real(()), count, count, count, events, mesh)
        shape, fired = (task.ts.size, task.equation.y0.size), task.equation.events
        return real(
            shape if fired is None else (math.prod(shape) + int(fired.offsets[-1]),)
        ), summary

    def taped(self, inputs: Sequence[Any], active: Sequence[int]) -> tuple | None:
        def empty_tape(inputs: Sequence[Array]) -> tape.Block:
            task, _ = self._unpacked(inputs)
            rules = self._rules(task.equation, active)
            return tape.start(*_linearised(task, rules, active)[:2], rules)[1]

        if self.rules.recorded or not tape.is_worth_keeping(
            block := jax.eval_shape(empty_tape, inputs)
        ):
            return None
        shapes, structure = jax.tree.flatten(block)
        writer = dataclasses.replace(self, taping=tuple(active))
        return writer, dataclasses.replace(self, tape_structure=structure), shapes

    def pull_back(
        self,
        inputs: Sequence[Array],
        active: Sequence[int],
        cotangent: Array,
        wanted: Sequence[int],
    ) -> list[Array]:
        task, kept = self._unpacked(inputs)
        times_index, rules = len(jax.tree.leaves(task.equation)), self._rules(task.equation, active)
        moving = some_leaves(task.equation, [index for index in active if index < times_index])
        task, direction, linear = _linearised(task, rules, active)
        d_moved, d_ts = pull_back(task, kept, cotangent, tuple(direction), direction, rules)
        found = jax.linear_transpose(linear, moving)(d_moved)[0] | {times_index: d_ts}
        # A failed solve that the loss ignores must not leave NaN in inputs shared with others.
        matters = jnp.any(cotangent != 0)
        return [jnp.where(matters, found.get(i, jnp.zeros_like(inputs[i])), 0) for i in wanted]
