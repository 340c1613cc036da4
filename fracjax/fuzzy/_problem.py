"""An initial value problem as a function of its fuzzy inputs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._operators import Operator
from fracjax._solve import solve
from fracjax._status import SolveError, Status
from fracjax.fuzzy._numbers import FuzzyNumber
from fracjax.models._model import Model

# Every batch has this size, so that it is compiled once.
_BATCH = 64


class _Slot(eqx.Module):
    """The place of the fuzzy input with this index."""

    index: int = eqx.field(static=True)


class _Template(eqx.Module):
    """The arguments of `solve` with slots for the fuzzy inputs, so new ranges do not recompile."""

    f: Callable[..., Any] = eqx.field(static=True)
    y0: Any
    ts: Any
    operator: Any
    args: Any
    options: dict[str, Any]

    def fill(self, x: Array) -> tuple[Any, Operator, Any]:
        y0, args = jax.tree.map(
            lambda leaf: x[leaf.index] if isinstance(leaf, _Slot) else leaf,
            (self.y0, self.args),
            is_leaf=lambda leaf: isinstance(leaf, _Slot),
        )
        operator = self.operator if isinstance(self.operator, Operator) else self.operator(args)
        return y0(args) if callable(y0) else y0, operator, args

    def solve(self, x: Array) -> Any:
        y0, operator, args = self.fill(x)
        return solve(self.f, y0, self.ts, operator, args, throw=False, **self.options)


@eqx.filter_jit
def _solve_rows(template: _Template, xs: Array) -> tuple[Any, Array, Array]:
    solution = jax.vmap(lambda x: (lambda s: (s.ys, s.status, s.t_reached))(template.solve(x)))(xs)
    return solution


@eqx.filter_jit
def _linearise(template: _Template, x: Array) -> tuple[Array, tuple[Array, Array, Array]]:
    # Forward mode gives the gradient of every output at once, and searches share them.
    def outputs(x: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        solution = template.solve(x)
        flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(solution.ys)])
        return flat, (flat, solution.status, solution.t_reached)

    return jax.jacfwd(outputs, has_aux=True)(x)


class Problem:
    """Maps values of the fuzzy inputs to a flat vector of outputs. Any failed solve raises."""

    def __init__(self, f: Any, y0: Any, ts: Any, operator: Any, args: Any, options: dict[str, Any]):
        if "throw" in options:
            raise TypeError("`throw` is not an option here: a band needs every one of its solves.")
        if not (isinstance(operator, Operator) or callable(operator)):
            raise TypeError(f"`operator` must be one, or a function of `args`, got {operator!r}.")
        if isinstance(f, Model) and f.breaks:
            options = {"breaks": f.breaks} | options
        self.inputs: dict[str, FuzzyNumber] = {}
        self.ts = ts
        self.solves = self.gradients = 0
        self._template = _Template(
            f,
            self._with_slots(y0, "y0"),
            jnp.asarray(ts, dtype=float),
            operator,
            self._with_slots(args, "args"),
            options,
        )
        if not self.inputs:
            raise ValueError(
                "Neither `args` nor `y0` holds an Interval, Triangular or Trapezoidal. "
                "For exact inputs, use `fracjax.solve`."
            )

    def _with_slots(self, tree: Any, name: str) -> Any:
        def replace(path: Any, leaf: Any) -> Any:
            if isinstance(leaf, np.ndarray) and leaf.dtype == object:
                raise TypeError(f"`{name}`: put fuzzy numbers in a list, not in a NumPy array.")
            if isinstance(leaf, FuzzyNumber):
                self.inputs[name + jax.tree_util.keystr(path)] = leaf
                return _Slot(len(self.inputs) - 1)
            return np.asarray(leaf, float) if type(leaf) in (int, float) else leaf

        return jax.tree_util.tree_map_with_path(replace, tree)

    def cut(self, level: float) -> np.ndarray:
        """The lower ends of the inputs at a level, and their upper ends."""
        return np.transpose([number.cut(level) for number in self.inputs.values()])

    def values(self, xs: np.ndarray) -> np.ndarray:
        """The outputs for each row of inputs."""
        rows = []
        for start in range(0, len(xs), _BATCH):
            batch = xs[start : start + _BATCH]
            padded = np.resize(batch, (_BATCH, xs.shape[1]))
            ys, statuses, times = jax.device_get(_solve_rows(self._template, padded))
            for member in np.flatnonzero(statuses):
                self._check(padded[member], statuses[member], times[member])
            leaves, self._structure = jax.tree.flatten(ys)
            self._shapes = [leaf.shape[1:] for leaf in leaves]
            rows.append(np.hstack([leaf.reshape(_BATCH, -1) for leaf in leaves])[: len(batch)])
        self.solves += len(xs)
        return np.vstack(rows)

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs at `x`, and the gradient of each."""
        slopes, (outputs, status, time) = jax.device_get(_linearise(self._template, x))
        self._check(x, status, time)
        self.gradients += 1
        return outputs, slopes

    def like_ys(self, outputs: np.ndarray) -> Any:
        """Outputs, whose second axis is flat, in the form of a solution's `ys` along that axis."""
        parts = np.split(outputs, np.cumsum([np.prod(s, dtype=int) for s in self._shapes])[:-1], 1)
        leaves = [
            part.reshape(len(outputs), *shape, *outputs.shape[2:])
            for part, shape in zip(parts, self._shapes, strict=True)
        ]
        return jax.tree.unflatten(self._structure, leaves)

    def _check(self, x: np.ndarray, status: Any, time: Any) -> None:
        if status != Status.SUCCESS:
            given = ", ".join(f"{name} = {v:.10g}" for name, v in zip(self.inputs, x, strict=True))
            raise SolveError(Status(int(status)), float(time), f" with {given}")
