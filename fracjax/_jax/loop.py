"""Derivatives of every order and mode for a loop whose length is known only when it runs.

JAX cannot reverse a `while_loop`, and `custom_vjp` rules out forward mode. But given a loop F that
forward mode can pass through, and its pull-back, every derivative is one of

    push(x, v1..vk) = DᵏF(x)[v1..vk]        pull(x, v1..vk, c) = ∇ₓ c·DᵏF(x)[v1..vk]

and this family is closed under differentiation and transposition. It is one JAX primitive here.
Each member is a whole program. A loop may offer a tape, which spares its first derivatives the
forward pass; under `vmap` and in higher derivatives it is dropped, so that nothing piles up.

Reason: only a primitive can have both modes, and JAX does not promise its tables of rules.
Fallback: none; the tests show if a table has moved.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from fracjax._jax.lapack import one_matrix_at_a_time
from fracjax._jax.placement import lowering_for
from fracjax._jax.settings import own_settings
from fracjax._jax.single_kernel import as_single_kernel

Indices = tuple[int, ...]


class Loop(Protocol):
    """A hashable function of flat inputs. `active` lists the inputs being differentiated."""

    def forward(
        self, inputs: Sequence[Array], active: Sequence[int], tangents: int = 1
    ) -> tuple[Array, Any]:
        """The output, and a pytree of extras that have no derivative.

        `tangents` is how many will be pushed through it side by side.
        """

    def shapes(self, inputs: Sequence[Array]) -> tuple[Any, Any]:
        """What `forward` returns, as shapes, without the cost of tracing it."""

    def pull_back(
        self,
        inputs: Sequence[Array],
        active: Sequence[int],
        cotangent: Array,
        wanted: Sequence[int],
    ) -> list[Array]:
        """The cotangents of the `wanted` inputs."""


@runtime_checkable
class Taping(Protocol):
    def taped(self, inputs: Sequence[Any], active: Sequence[int]) -> tuple | None:
        """The loop with a tape as its last extras, the loop with one as its last inputs, and the
        tape's shapes; or None. A tape of zeros must serve too, as one that holds nothing."""


@dataclasses.dataclass(frozen=True)
class _Form:
    """One member of the family. Its operands are x, then each direction, then c if it pulls."""

    loop: Loop
    input_shapes: tuple[jax.ShapeDtypeStruct, ...]
    #: The output and the extras, flat.
    output_shapes: tuple[jax.ShapeDtypeStruct, ...]
    #: For each direction, the inputs along which it points.
    directions: tuple[Indices, ...] = ()
    #: The inputs whose cotangents it pulls back; None if it pushes.
    wanted: Indices | None = None
    #: For each `vmap`, outermost first: its size and which inputs it maps. It maps all the rest.
    batches: tuple[tuple[int, tuple[bool, ...]], ...] = ()
    #: If it writes or reads a tape, the form of the value without one.
    plain: "_Form | None" = None

    @property
    def is_value(self) -> bool:
        return not self.directions and self.wanted is None

    @property
    def results(self) -> list[jax.ShapeDtypeStruct]:
        if self.wanted is not None:
            return [self.input_shapes[index] for index in self.wanted]
        return list(self.output_shapes if self.is_value else self.output_shapes[:1])

    def without_tape(self, operands: Sequence[Any]) -> tuple["_Form", list]:
        """The same member and its operands, as they are when no tape is kept."""
        if (plain := self.plain) is None:
            return self, list(operands)
        count, rest = len(plain.input_shapes), operands[len(self.input_shapes) :]
        batches = tuple((size, mapped[:count]) for size, mapped in self.batches)
        form = dataclasses.replace(
            plain, directions=self.directions, wanted=self.wanted, batches=batches
        )
        return form, [*operands[:count], *rest]

    def split(self, operands: Sequence[Any]) -> tuple[list, list[dict[int, Any]], list]:
        rest = iter(operands)
        inputs = list(itertools.islice(rest, len(self.input_shapes)))
        directions = [{index: next(rest) for index in indices} for indices in self.directions]
        return inputs, directions, list(rest)

    def bind(
        self,
        inputs: Sequence[Array],
        directions: Sequence[dict[int, Array]],
        cotangent: Sequence[Array],
        wanted: Indices | None,
    ) -> list[Array]:
        form = dataclasses.replace(self, directions=tuple(map(tuple, directions)), wanted=wanted)
        flat = [value for direction in directions for value in direction.values()]
        return _loop_p.bind(*inputs, *flat, *cotangent, form=form)

    def compute(self, *operands: Array) -> list[Array]:
        inputs, directions, cotangent = self.split(operands)
        active = sorted({*itertools.chain(*self.directions), *(self.wanted or ())})

        def base(inputs: list[Array]) -> list[Array]:
            if self.wanted is not None:
                return self.loop.pull_back(inputs, active, cotangent[0], self.wanted)
            tangents = math.prod(size for size, mapped in self.batches if not any(mapped))
            output, extras = self.loop.forward(inputs, active, tangents)
            return [output, *jax.tree.leaves(extras)] if self.is_value else [output]

        return functools.reduce(_along, directions, base)(inputs)


def _along(function: Callable, direction: dict[int, Array]) -> Callable:
    def derivative(inputs: list[Array]) -> list[Array]:
        def moved(changed: dict[int, Array]) -> list[Array]:
            return function([changed.get(index, x) for index, x in enumerate(inputs)])

        return jax.jvp(moved, ({index: inputs[index] for index in direction},), (direction,))[1]

    return derivative


def _mapped(function: Callable, mapped: Sequence[bool], in_turn: bool) -> Callable:
    def over_batch(*operands: Array) -> list[Array]:
        flags = [*mapped, *[True] * (len(operands) - len(mapped))]
        if not (in_turn and any(mapped)):
            return jax.vmap(function, [0 if flag else None for flag in flags])(*operands)
        batch = {index: x for index, x in enumerate(operands) if flags[index]}
        return lax.map(lambda one: function(*(one.get(*x) for x in enumerate(operands))), batch)

    return over_batch


@own_settings()
def _lowered(*operands: Array, form: _Form, cpu: bool, one_device: bool = True) -> list[Array]:
    # On a CPU, members that each take their own steps are quickest one after another.
    function = form.compute
    for _, mapped in reversed(form.batches):
        function = _mapped(function, mapped, in_turn=cpu)
    with lowering_for(cpu):
        if not cpu:
            return function(*operands)
        function = one_matrix_at_a_time(function)
        return as_single_kernel(function, *operands) if one_device else function(*operands)


@functools.partial(jax.jit, static_argnames="form")
def _compiled(*operands: Array, form: _Form) -> list[Array]:
    return _loop_p.bind(*operands, form=form)


def _run(*operands: Array, form: _Form) -> list[Array]:
    """Outside `jit`."""
    if jax.config.values["jax_disable_jit"]:
        return _lowered(*operands, form=form, cpu=False)
    if getattr(form.loop, "schedules_itself", False) and not (form.directions or form.batches):
        return form.compute(*operands)
    return _compiled(*operands, form=form)


def _lower_for_cpu(context: Any, *operands: Any, form: _Form) -> Any:
    # Where XLA spreads a program over devices it adds collectives, which a kernel cannot call.
    one_device = getattr(context.module_context.axis_context, "num_devices", 1) == 1
    lowered = functools.partial(_lowered, cpu=True, one_device=one_device)
    return mlir.lower_fun(lowered)(context, *operands, form=form)


def _jvp(primals: Sequence, tangents: Sequence, *, form: _Form) -> tuple[list, list]:
    moves = tuple(k for k, x in enumerate(tangents) if not isinstance(x, ad.Zero))
    if form.is_value and not (form.plain or form.batches) and isinstance(form.loop, Taping):
        with own_settings():
            taped = form.loop.taped(form.input_shapes, moves)
        if taped is not None:
            return _jvp_by_tape(primals, {k: tangents[k] for k in moves}, form, *taped)
    results = _loop_p.bind(*primals, form=form)
    tangents, (form, primals) = form.without_tape(tangents)[1], form.without_tape(primals)
    inputs, directions, cotangent = form.split(primals)
    d_inputs, d_directions, d_cotangent = form.split(tangents)

    def nonzero(values: dict[int, Any]) -> dict[int, Array]:
        return {index: x for index, x in values.items() if not isinstance(x, ad.Zero)}

    def over_all_batches(index: int, x: Array) -> Array:
        for axis, (size, mapped) in enumerate(form.batches):
            x = x if mapped[index] else jnp.repeat(jnp.expand_dims(x, axis), size, axis)
        return x

    terms = []
    if moved := nonzero(dict(enumerate(d_inputs))):
        new = {index: over_all_batches(index, x) for index, x in moved.items()}
        terms.append(form.bind(inputs, [*directions, new], cotangent, form.wanted))
    for k, direction in enumerate(map(nonzero, d_directions)):
        if direction:
            swapped = [*directions[:k], direction, *directions[k + 1 :]]
            terms.append(form.bind(inputs, swapped, cotangent, form.wanted))
    if nonzero(dict(enumerate(d_cotangent))):
        terms.append(form.bind(inputs, directions, d_cotangent, form.wanted))
    sums = [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]
    return results, sums + _no_tangents(results[len(sums) :])


def _no_tangents(results: Sequence[Array]) -> list:
    return [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]


def _jvp_by_tape(
    inputs: Sequence, direction: dict, form: _Form, writer: Loop, reader: Loop, shapes: list
) -> tuple[list, list]:
    writes = _Form(writer, form.input_shapes, (*form.output_shapes, *shapes), plain=form)
    reads = _Form(reader, (*form.input_shapes, *shapes), form.output_shapes, plain=form)
    written = _loop_p.bind(*inputs, form=writes)
    results, tape = written[: len(form.results)], written[len(form.results) :]
    return results, reads.bind([*inputs, *tape], [direction], [], None) + _no_tangents(results[1:])


def _transpose(cotangents: Sequence, *operands: Any, form: _Form) -> list:
    inputs, directions, cotangent = form.split(operands)
    cotangents = [ad.instantiate_zeros(x) for x in cotangents]
    # What comes back to a pull is one more direction; what comes back to a push is its c.
    if form.wanted is None:
        extra, cotangent = [], cotangents
    else:
        extra = [dict(zip(form.wanted, cotangents, strict=True))]
    result: list = [None] * len(inputs)
    for k, direction in enumerate(directions):
        wanted = tuple(index for index, x in direction.items() if ad.is_undefined_primal(x))
        others = [*directions[:k], *directions[k + 1 :], *extra]
        pulled = form.bind(inputs, others, cotangent, wanted) if wanted else []
        result += map(dict(zip(wanted, pulled, strict=True)).get, direction)
    if form.wanted is not None:
        linear = ad.is_undefined_primal(cotangent[0])
        result += form.bind(inputs, [*directions, *extra], [], None) if linear else [None]
    return result


def _batch(_: Any, operands: Sequence, axes: Sequence, *, form: _Form) -> tuple[list, list]:
    if all(axis is None for axis in axes):
        return _loop_p.bind(*operands, form=form), [None] * len(form.results)
    if form.plain and any(axis is not None for axis in axes[: len(form.input_shapes)]):
        plain, operands = form.without_tape(operands)
        results, axes = _batch(_, operands, form.without_tape(axes)[1], form=plain)
        tape = [jnp.zeros(x.shape, x.dtype) for x in form.results[len(results) :]]
        return results + tape, axes + [None] * len(tape)
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    count = len(form.input_shapes)

    def in_front(index: int, x: Array, axis: int | None) -> Array:
        if axis is not None:
            return jnp.moveaxis(x, axis, 0)
        return x if index < count else jnp.broadcast_to(x, (size, *x.shape))

    mapped = tuple(axis is not None for axis in axes[:count])
    form = dataclasses.replace(form, batches=((size, mapped), *form.batches))
    results = _loop_p.bind(*map(in_front, itertools.count(), operands, axes), form=form)
    return results, [0] * len(results)


def _abstract(*_: Any, form: _Form) -> list:
    sizes = [size for size, _ in form.batches]
    return [jax.core.ShapedArray((*sizes, *x.shape), x.dtype) for x in form.results]


_loop_p = Primitive("fracjax_loop")
_loop_p.multiple_results = True
_loop_p.def_abstract_eval(_abstract)
_loop_p.def_impl(_run)
ad.primitive_jvps[_loop_p] = _jvp
ad.primitive_transposes[_loop_p] = _transpose
batching.fancy_primitive_batchers[_loop_p] = _batch
mlir.register_lowering(_loop_p, mlir.lower_fun(functools.partial(_lowered, cpu=False)))
mlir.register_lowering(_loop_p, _lower_for_cpu, "cpu")


def run_loop(loop: Loop, inputs: Sequence[Array]) -> tuple[Array, Any]:
    """`loop.forward(inputs)`, open to any composition of JAX's transformations."""
    shapes, structure = jax.tree.flatten(loop.shapes(inputs))
    input_shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(x), jax.typeof(x).dtype) for x in inputs)
    results = _loop_p.bind(*inputs, form=_Form(loop, input_shapes, tuple(shapes)))
    return jax.tree.unflatten(structure, results)
