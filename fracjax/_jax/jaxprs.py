"""Reading a traced function operation by operation.

Reason: only the jaxpr of a user's `f` shows where it switches, and JAX does not promise its classes
or the names of its primitives. Fallback: an operation that is not recognised is run as it stands,
and the solver watches for the jumps that it may hide.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters import partial_eval

from fracjax._jax.releases import open_jaxpr

_CALLS = ("jit", "pjit", "closed_call", "remat2", "checkpoint")
# Enough for a binary search in any table.
_LONGEST_UNROLLED = 32


class Operation(NamedTuple):
    """One equation of a jaxpr."""

    equation: JaxprEqn

    @property
    def name(self) -> str:
        params = self.equation.params
        return type(params["_prim"]).__name__ if "_prim" in params else self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def operand_dtype(self) -> Any:
        """That of the first operand; None if it has none."""
        return next((getattr(x.aval, "dtype", None) for x in self.equation.invars), None)

    @property
    def result_dtype(self) -> Any:
        return self.equation.outvars[0].aval.dtype  # type: ignore[attr-defined]

    @property
    def is_search(self) -> bool:
        """Whether it is `searchsorted`, of a sorted list and what is looked for."""
        named = self.name == "SearchSorted" or self.params.get("name") == "searchsorted"
        return named and len(self.equation.invars) == 2

    @property
    def identity(self) -> Hashable:
        """The same for operations that do the same to their operands."""
        try:
            hash(found := (self.name, *self.params.items()))
        except TypeError:
            return id(self.equation)
        return found

    def inner(self) -> Iterator["Operation"]:
        """Every operation in the functions that this one calls."""
        for jaxpr in jaxprs_in_params(self.params):
            yield from operations(jaxpr)

    def __call__(self, *operands: Any) -> list[Any]:
        primitive = self.equation.primitive
        with self.equation.ctx.manager:
            results = primitive.bind(*operands, **primitive.get_bind_params(self.params))
        return list(results) if primitive.multiple_results else [results]


def operations(jaxpr: Any) -> Iterator[Operation]:
    """Every operation of a jaxpr, at any depth."""
    for operation in map(Operation, jaxpr.eqns):
        yield operation
        yield from operation.inner()


def evaluate(jaxpr: Any, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, constants, *arguments)


def interpret(
    jaxpr: Any,
    inputs: Sequence[Any],
    rule: Callable[..., Sequence[Any]],
    literal: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """Run a jaxpr with `rule(operation, *operands)` in place of each operation."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return literal(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = rule(Operation(equation), *map(read, equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


class Traced:
    """A function of arrays, traced once and rid of what its results do not need."""

    def __init__(self, function: Callable[..., Any], *arguments: Any):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        whole = open_jaxpr(closed)
        self.jaxpr, *_ = partial_eval.dce_jaxpr(
            without_constants(whole), [True] * len(whole.outvars), instantiate=True
        )
        self.constants, self._structure = list(closed.consts), jax.tree.structure(shapes)

    def __call__(self, *arguments: Any) -> Any:
        results = evaluate(self.jaxpr, [], *self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self._structure, results)


def without_constants(jaxpr: Any) -> Any:
    """With its constants as its first inputs."""
    if hasattr(partial_eval, "convert_constvars_jaxpr"):
        return partial_eval.convert_constvars_jaxpr(jaxpr)
    return jaxpr.replace(
        constvars=[],
        invars=[*jaxpr.constvars, *jaxpr.invars],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )


def inline(
    jaxpr: Any, inputs: Sequence[Any], wanted: Callable[[Operation], bool], searches: bool = True
) -> list[Any]:
    """Run a jaxpr with the calls, branches and short loops around `wanted` operations opened.

    Without `searches`, each `searchsorted` is left whole.
    """

    def run(closed: Any, operands: Sequence[Any]) -> list[Any]:
        return interpret(open_jaxpr(closed), [*getattr(closed, "consts", ()), *operands], rule)

    def rule(operation: Operation, *operands: Any) -> Sequence[Any]:
        name, params = operation.name, operation.params
        if operation.is_search and not searches:
            return operation(*operands)
        if name == "SearchSorted":
            return run(jax.make_jaxpr(params["_prim"].expand)(*operands), operands)
        if not any(wanted(inner) or inner.name == "SearchSorted" for inner in operation.inner()):
            return operation(*operands)
        if name in _CALLS:
            return run(params.get("jaxpr") or params["call_jaxpr"], operands)
        if name == "cond":
            return _every_branch(run, params["branches"], *operands)
        if name == "scan" and 0 < params["length"] <= _LONGEST_UNROLLED:
            return _unrolled(run, params, operands)
        return operation(*operands)

    return interpret(jaxpr, inputs, rule)


def _every_branch(run: Callable, branches: Sequence[Any], index: Array, *operands: Any) -> list:
    def guarded(taken: Array, x: Any) -> Any:
        # A NaN in a branch that is not taken must not reach the gradient.
        inexact = jnp.issubdtype(jnp.result_type(x), jnp.inexact)
        return jnp.where(taken, x, lax.stop_gradient(x)) if inexact else x

    results = [
        run(branch, [guarded(index == k, x) for x in operands]) for k, branch in enumerate(branches)
    ]
    return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def _unrolled(run: Callable, params: dict[str, Any], operands: Sequence[Any]) -> list:
    if "ft_in" in params:
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]
    carry, stacks = operands[fixed : fixed + carried], operands[fixed + carried :]
    order = slice(None, None, -1 if params["reverse"] else 1)
    rows = []
    for k in range(params["length"])[order]:
        results = run(params["jaxpr"], [*operands[:fixed], *carry, *(x[k] for x in stacks)])
        carry = results[:carried]
        rows.append(results[carried:])
    return [*carry, *map(jnp.stack, zip(*rows[order], strict=True))]


def check_indices(jaxpr: Any) -> None:
    """JAX reads past the end of an array without complaint, so look for a fixed index that does."""
    # A fixed index i is traced as select(i < 0, i, i + length).
    signs: set[Any] = set()
    fixed: dict[Any, int] = {}
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, equation.invars
        literal = [isinstance(operand, Literal) for operand in operands]
        if name == "lt" and all(literal):
            signs.add(equation.outvars[0])
        elif name == "select_n" and literal[:2] == [False, True] and operands[0] in signs:
            fixed[equation.outvars[0]] = int(operands[1].val)
        elif name == "dynamic_slice":
            for size, start in zip(operands[0].aval.shape, operands[1:], strict=True):
                index = 0 if isinstance(start, Literal) else fixed.get(start, 0)
                if size and not -size <= index < size:
                    raise IndexError(f"`f` reads entry {index:d} of an array of length {size}.")
