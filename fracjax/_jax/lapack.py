"""Giving LAPACK one matrix at a time.

Reason: given a stack, JAX's LAPACK calls share it among XLA's threads and wait for them, so the
process hangs when every thread is in such a call. We evaluate `f` under `vmap`, which makes stacks
of its matrices. Only a finished jaxpr shows them all, and its classes are not a stable interface.
Fallback: none; the tests look for stacks in the lowered program.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from fracjax._jax.releases import open_jaxpr

_LAPACK = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd "  # noqa: SIM905
    "triangular_solve tridiagonal tridiagonal_solve".split()
)


def _shapes(equation: JaxprEqn) -> list[jax.ShapeDtypeStruct]:
    avals: list[Any] = [operand.aval for operand in equation.invars]
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]


def _stacked_axes(equation: JaxprEqn) -> int:
    if equation.primitive.name not in _LAPACK:
        return 0
    return max(shape.ndim for shape in _shapes(equation)) - 2


def _holds_stack(equation: JaxprEqn) -> bool:
    inner = (jaxpr.eqns for jaxpr in jaxprs_in_params(equation.params))
    return _stacked_axes(equation) > 0 or any(any(map(_holds_stack, eqns)) for eqns in inner)


def _unstacked_equation(equation: JaxprEqn) -> JaxprEqn:
    if not _holds_stack(equation):
        return equation
    if not (axes := _stacked_axes(equation)):
        return equation.replace(params=jax.tree.map(_unstacked, equation.params))

    def call(operands: list[Any], axes: int) -> Any:
        if axes:
            return lax.map(functools.partial(call, axes=axes - 1), operands)
        return equation.primitive.bind(*operands, **equation.params)

    in_turn = jax.jit(lambda *operands: call(list(operands), axes))
    (loop,) = jax.make_jaxpr(in_turn)(*_shapes(equation)).eqns
    return loop.replace(invars=equation.invars, outvars=equation.outvars)


def _unstacked(value: Any) -> Any:
    if isinstance(value, Jaxpr):
        return value.replace(eqns=list(map(_unstacked_equation, value.eqns)))
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=_unstacked(open_jaxpr(value)))
    return value


def one_matrix_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, for use where no `vmap` is still to come."""

    def call(*arguments: Any) -> Any:
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = jaxpr_as_fun(_unstacked(jaxpr))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
