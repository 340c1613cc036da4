"""Parts of JAX that a user's function or call may hold, and that a solve cannot take as they are.

Reason: only a jaxpr's primitives and effects, and a value's type, show them, and JAX does not
promise their names. Fallback: what is not recognised meets JAX's own error.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params
from jax.sharding import PartitionSpec

from fracjax._jax.tracing import is_tracer

_WHOLE = PartitionSpec()


def check_manual_axes(tree: Any) -> None:
    """Our loops do not track which values vary over the axes of a `shard_map`."""
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if is_tracer(leaf))
    if any(getattr(getattr(kind, "manual_axis_type", None), "varying", None) for kind in types):
        raise ValueError(
            "To solve inside `jax.shard_map`, pass it `check_vma=False`. Or call `solve_batch` "
            "outside it, which shares the members among the devices by itself."
        )


def without_explicit_axes(function: Callable, result: PartitionSpec = _WHOLE) -> Callable:
    """Under `jax.set_mesh`, leave the sharding of our own arrays to the compiler."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return function
    return jax.sharding.auto_axes(function, out_sharding=result)


def _has_custom_vjp(equation: JaxprEqn) -> bool:
    inner = (jaxpr.eqns for jaxpr in jaxprs_in_params(equation.params))
    name = equation.primitive.name
    return name == "custom_vjp_call" or any(any(map(_has_custom_vjp, eqns)) for eqns in inner)


def _with_forward_mode(function: Callable[..., list]) -> Callable[..., list]:
    """Newton's iteration needs forward mode, which is the transpose of the reverse rule."""

    def rule(primals: tuple, tangents: tuple) -> tuple[list, list]:
        moving = {k: x for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}
        results, pull = jax.vjp(
            lambda changed: function(*(changed.get(*x) for x in enumerate(primals))),
            {k: primals[k] for k in moving},
        )
        try:
            # The values come from the wrapper, so that the rule can be differentiated in turn.
            return wrapper(*primals), jax.linear_transpose(pull, results)((moving,))[0]
        except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
            raise TypeError(
                "`f` holds a `jax.custom_vjp` whose backward rule is not linear in JAX's own "
                "operations, so the solver cannot get a Jacobian from it. Use `jax.custom_jvp`."
            ) from error

    wrapper = jax.custom_jvp(function)
    wrapper.defjvp(rule, symbolic_zeros=True)
    return wrapper


def _forward_equation(jaxpr: Any, equation: JaxprEqn) -> JaxprEqn:
    if not _has_custom_vjp(equation):
        return equation
    inputs = list(dict.fromkeys(x for x in equation.invars if not hasattr(x, "val")))
    alone = jaxpr.replace(
        constvars=[],
        invars=inputs,
        outvars=equation.outvars,
        eqns=[equation],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    function = _with_forward_mode(jaxpr_as_fun(ClosedJaxpr(alone, [])))
    shapes = [jax.ShapeDtypeStruct(jnp.shape(x.aval), x.aval.dtype) for x in inputs]  # type: ignore
    (call,) = jax.make_jaxpr(function)(*shapes).eqns
    return call.replace(invars=inputs, outvars=equation.outvars)


def solvable(jaxpr: Any) -> Any:
    """The jaxpr of a user's `f`, in a form that forward mode can pass through."""
    if any(type(effect).__name__.startswith("Ordered") for effect in jaxpr.effects):
        raise ValueError(
            "`f` has an ordered side effect, but the solver evaluates it at many times at once "
            "and in no fixed order. Pass `ordered=False` to `jax.debug.print` or the callback."
        )
    return jaxpr.replace(eqns=[_forward_equation(jaxpr, equation) for equation in jaxpr.eqns])
