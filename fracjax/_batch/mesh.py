"""One mesh for many members, from the meshes that a few of them chose alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.methods._radau import control, error
from fracjax.methods._radau.march import WINDOW, Task, blank_mesh, store
from fracjax.methods._radau.step import lagrange_weights, step_gains
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import Step, slack

# Members that lie between the pilots need some room.
_MARGIN = 0.95
# A pilot with this many times the steps of the easiest is left for a later round.
_OUTLIER = 2.0


class MeshStep(NamedTuple):
    """All that a step needs and that is the same for every member."""

    step: Step
    #: Whether it is the first of its segment.
    opens: Array
    times: Array
    #: The initial slope's part of the solution at the stages.
    drift: Array
    gains: Array
    kernel_weights: error.KernelWeights
    first_output: Array
    next_output: Array


class Mesh(NamedTuple):
    #: With a leading axis of steps, of which `steps` are in use.
    table: MeshStep
    #: 0 if no mesh could be made.
    steps: Array
    #: For each output, the weights of the values on its step.
    output_weights: Array


def _shortest_of(task: Task, pilots: Step, counts: Array) -> tuple[Step, Array]:
    """Walk the span, taking at each time the shortest step that any pilot would take there."""
    capacity = pilots.start.shape[1]
    usable = (counts <= capacity) & (counts <= _OUTLIER * jnp.min(counts))
    taken = usable[:, None] & (jnp.arange(capacity) < counts[:, None])
    following = jax.tree.map(lambda x: jnp.roll(x, -1, axis=1), pilots)
    goes_on = (following.segment == pilots.segment) & (jnp.arange(capacity) + 1 < counts[:, None])
    slope = jnp.where(goes_on, following.length / pilots.length - 1, 0)
    equation = task.equation

    def unfinished(controller: control.Controller) -> Array:
        return controller.segment < equation.timeline.segments

    def opened(segment: Array) -> control.Controller:
        return control.open_segment(equation, segment, task.ts[0], 1.0)

    def walk(state: tuple) -> tuple:
        controller, steps, count = state
        into = controller.start - pilots.start
        here = taken & (pilots.segment == controller.segment) & (into >= 0) & (pilots.length > 0)
        here &= controller.start < jnp.where(goes_on, following.start, jnp.inf)
        length = _MARGIN * jnp.min(jnp.where(here, pilots.length + slope * into, jnp.inf))
        step, closes = control.propose(equation, controller._replace(length=length), task.max_step)
        controller = controller._replace(
            start=step.start + step.length, share=jnp.ones_like(length)
        )
        controller = control.select(closes, opened(step.segment + 1), controller)
        return controller, store(steps, step, count), count + 1

    first: tuple = (
        opened(jnp.int32(0)),
        blank_mesh(capacity, task.ts.dtype),
        jnp.int32(0),
    )
    controller, steps, count = lax.while_loop(
        lambda state: unfinished(state[0]) & (state[2] < capacity), walk, first
    )
    return steps, jnp.where(jnp.any(usable) & ~unfinished(controller), count, 0)


def shared_mesh(task: Task, pilots: Step, counts: Array) -> Mesh:
    """`pilots` has a row of steps for each pilot; one that failed has a count past its row."""
    steps, count = _shortest_of(task, pilots, counts)
    equation, ts = task.equation, task.ts[:-WINDOW]
    timeline, nodes = equation.timeline, jnp.asarray(radau_tableau(ts.dtype).nodes)
    index = jnp.arange(steps.start.size, dtype=jnp.int32)

    opening = timeline.edges[steps.segment]
    end = steps.start + steps.length
    reach = opening + end + slack(opening + end)
    reached = jnp.searchsorted(ts, jnp.where(steps.length > 0, reach, -jnp.inf), side="right")
    reached = jnp.where(index + 1 >= count, ts.size, reached).astype(jnp.int32)
    next_output = lax.cummax(jnp.maximum(reached, task.skipped))
    first_output = jnp.concatenate([task.skipped[None], next_output[:-1]])

    def mesh_step(step: Step, opens: Array, first: Array, last: Array) -> MeshStep:
        wait = control.wait_for_output(equation, step.segment, step.start, task.ts[first])
        elapsed = timeline.bounds(step.segment)[0] - timeline.edges[0] + step.start
        drift = (elapsed + nodes * step.length)[:, None] * equation.dy0
        gains = step_gains(equation, step, step.length, 1.0)
        ahead = error.kernel_weights(equation, step, wait)
        times = timeline.stage_times(step, nodes)
        return MeshStep(step, opens, times, drift, gains, ahead, first, last)

    owner = jnp.minimum(jnp.searchsorted(next_output, jnp.arange(task.ts.size), "right"), count - 1)
    fractions = ((task.ts - opening[owner]) - steps.start[owner]) / steps.length[owner]
    weights = lagrange_weights(jnp.clip(fractions, 0, 1))
    opens = jnp.diff(steps.segment, prepend=-1) != 0
    return Mesh(jax.vmap(mesh_step)(steps, opens, first_output, next_output), count, weights)
