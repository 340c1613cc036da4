"""A batch as one differentiable function of its members' problems.

Values and reverse gradients take shared meshes. Forward mode and higher derivatives solve each
member alone, as does a gradient in times: those of the outputs, the start, the breaks or events.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from fracjax._batch import impulses
from fracjax._batch.alone import Solve, solve_member
from fracjax._batch.capacity import Capacity
from fracjax._batch.chunks import Chunk, Dealer, joined
from fracjax._batch.devices import device_mesh, placed, rows_spec, working_bytes
from fracjax._batch.gradients import PullBack, pull_chunk
from fracjax._batch.members import Members
from fracjax._batch.problems import Leaves, Problems
from fracjax._batch.rounds import Tape
from fracjax._batch.values import solve_chunk
from fracjax._jax.compatibility import without_explicit_axes
from fracjax._jax.loop import run_loop
from fracjax._jax.settings import own_settings
from fracjax._jax.tracing import under_jit, under_trace
from fracjax.methods._base import Outcome
from fracjax.methods._radau import Radau
from fracjax.methods._radau.tangents import jvp_where_perturbed

_solve_each = jax.jit(Solve())
_problems_of = jax.jit(Members.problems)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _pull_back(given: tuple, wanted: tuple[int, ...], max_memory: float) -> Leaves:
    def pull(given: tuple[Problems, Array, Tape | None]) -> Leaves:
        problems, cotangent, tape = given
        found = pull_chunk(problems, cotangent, problems.size, wanted, max_memory, tape)
        return found.rows | found.totals

    return jax.custom_batching.sequential_vmap(pull)(given)


def _pull_back_jvp(wanted: tuple[int, ...], _: float, primals: tuple, tangents: tuple) -> tuple:
    def pull(given: tuple) -> Leaves:
        rows = PullBack(wanted)(*given[:2])
        return {k: x if given[0].batched[k] else x.sum(0) for k, x in rows.items()}

    return pull(*primals), jvp_where_perturbed(pull, *primals, *tangents)


_pull_back.defjvp(_pull_back_jvp, symbolic_zeros=True)


def _parted(outcome: Outcome) -> tuple[Array, Any]:
    return outcome.ys, outcome[1:]


@dataclasses.dataclass(frozen=True)
class _BatchLoop:
    """The `Loop` whose inputs are the leaves of `Problems`, and then of any tape."""

    structure: Any
    max_memory: float | None
    writes_tape: bool = False
    tape_structure: Any = None
    #: Called outside any trace, it deals the members out from the host.
    schedules_itself = True

    def _unpacked(self, inputs: Sequence[Array]) -> tuple[Problems, Tape | None]:
        count = self.structure.num_leaves
        tape = self.tape_structure and self.tape_structure.unflatten(inputs[count:])
        return self.structure.unflatten(inputs[:count]), tape

    def _dealer(self, problems: Problems) -> Dealer:
        problem = problems.stacked.problem
        return Dealer.of(problems.size, (problem.ts.size, problem.y0.shape[1]), self.max_memory)

    def forward(
        self, inputs: Sequence[Array], active: Sequence[int], tangents: int = 1
    ) -> tuple[Array, Any]:
        problems, _ = self._unpacked(inputs)
        if active:
            return _parted(Solve()(problems))
        if not under_trace():
            dealer, order = self._dealer(problems), problems.mesh_order()
            to_host = not dealer.is_one_accelerator
            dealt = dealer.deal(problems, order, lambda x: x.unpadded(x.solve(), to_host))
            outcome = joined([part for _, part in dealt], order)
            return _parted(placed(outcome, problems.size, dealer.devices[0]))

        # Under `vmap`, one batch after another.
        @jax.custom_batching.sequential_vmap
        def solve(problems: Problems) -> tuple[Outcome, Tape | None]:
            tape = _empty_tape(problems) if self.writes_tape else None
            return solve_chunk(problems, problems.size, working_bytes(self.max_memory), tape)

        outcome, tape = solve(problems)
        return outcome.ys, (outcome[1:], tape)

    def shapes(self, inputs: Sequence[Array]) -> tuple[Any, Any]:
        shapes = _solve_each.eval_shape(self._unpacked(inputs)[0])
        return _parted(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes))

    def taped(self, inputs: Sequence[Any], active: Sequence[int]) -> tuple | None:
        # The host has the pilots' program at hand, and needs no tape to do without it.
        if not under_jit():
            return None
        tape = jax.eval_shape(_empty_tape, self._unpacked(inputs)[0])
        shapes, structure = jax.tree.flatten(tape)
        writer = dataclasses.replace(self, writes_tape=True)
        return writer, dataclasses.replace(self, tape_structure=structure), shapes

    @own_settings()
    def pull_back(
        self,
        inputs: Sequence[Array],
        active: Sequence[int],
        cotangent: Array,
        wanted: Sequence[int],
    ) -> list[Array]:
        (problems, tape), wanted = self._unpacked(inputs), tuple(wanted)
        if under_trace():
            found = _pull_back((problems, cotangent, tape), wanted, working_bytes(self.max_memory))
            return [found[index] for index in wanted]
        dealer, order = self._dealer(problems), problems.mesh_order()
        stays = dealer.is_one_accelerator and cotangent.devices() == {*dealer.devices}
        rows = cotangent if stays else np.asarray(cotangent)

        def pull(chunk: Chunk) -> tuple[Leaves, Leaves]:
            given = rows[chunk.index], np.int32(chunk.count), wanted, chunk.max_memory
            results = pull_chunk(chunk.source, *given)
            return chunk.unpadded(results.rows), jax.device_get(results.totals)

        each, totals = zip(*(part for _, part in dealer.deal(problems, order, pull)), strict=True)
        found = joined(list(each), order) | jax.tree.map(lambda *xs: sum(xs), *totals)
        with jax.default_device(dealer.devices[0]):
            return [jnp.asarray(found[index]) for index in wanted]


def _empty_tape(problems: Problems) -> Tape:
    return Tape.empty(problems.size, problems.stacked.problem.y0.dtype)


@functools.partial(jax.jit, static_argnums=1)
def _in_turn(problems: Problems, limit: float | None) -> Outcome:
    """Each member alone, and solved again for its derivative."""
    width = Capacity.of(problems, working_bytes(limit)).alone
    one = jax.checkpoint(lambda index: solve_member(problems.member(index)))
    return jax.lax.map(one, jnp.arange(problems.size), batch_size=width if width > 1 else None)


@jax.jit
def _moving(problems: Problems, logged: tuple[Array, ...]) -> tuple[Array, ...]:
    return problems.map(lambda member, logged: impulses.moving(member.problem, logged), logged)


def _on_one_device(members: Members, limit: float | None) -> Outcome:
    problems = _problems_of(members)
    stacked = problems.stacked
    # The loop has one output with a derivative. That of a condition's time takes a solve.
    plain = stacked.problem.ts.size and impulses.are_timed(stacked.problem.events)
    if type(stacked.method) is not Radau or not plain:
        return _in_turn(problems, limit)
    leaves, structure = jax.tree.flatten(problems)
    ys, rest = run_loop(_BatchLoop(structure, limit), leaves)
    outcome = Outcome(ys, *rest)
    if stacked.problem.events is None:
        return outcome
    return outcome._replace(event_times=_moving(problems, outcome.event_times))


@functools.partial(jax.jit, static_argnums=1)
def _on_each_device(members: Members, limit: float | None) -> Outcome:
    """A traced f holds its mesh, so it is traced on the device."""
    count = members.size

    def run(members: Members) -> Outcome:
        mesh = device_mesh()
        if count % mesh.size:
            members = members.take(np.minimum(np.arange(count + -count % mesh.size), count - 1))
        rows = rows_spec(members.size)
        solve = functools.partial(_on_one_device, limit=limit and limit / mesh.size)
        specs = (Members(PartitionSpec(), rows),)  # type: ignore[arg-type]
        sharded = jax.shard_map(solve, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
        return jax.tree.map(lambda x: x[:count], sharded(members))

    return without_explicit_axes(run, rows_spec(count))(members)


def solve_traced(members: Members, limit: float | None) -> Outcome:
    """The whole batch under the caller's transformations. `limit` is on the memory."""
    return (_on_one_device if device_mesh() is None else _on_each_device)(members, limit)
