"""An initial value problem as a function of its fuzzy inputs."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._batch import solve_batch
from fracjax._numerics.status import SolveError, Status
from fracjax._operators.symbols import Operator
from fracjax._solver.dwelling import Dwelling, dwelling_of, operator_for
from fracjax._solver.snapshot import Snapshot
from fracjax._solver.solution import Solution
from fracjax._solver.solve import solve
from fracjax._solver.state import StateLayout
from fracjax.fuzzy._numbers import FuzzyNumber
from fracjax.models._model import Model

# So few solves do not repay the compilation of a batch.
_MOST_ALONE = 32


class _Slot(eqx.Module):
    """The place of the fuzzy input with this index."""

    index: int = eqx.field(static=True)


class _Constant(eqx.Module):
    """A value that is compiled in: a function, an option or a whole number."""

    value: Snapshot = eqx.field(static=True, converter=Snapshot)


def _filled(tree: Any, x: Any) -> Any:
    def fill(leaf: Any) -> Any:
        if isinstance(leaf, _Slot):
            return x[leaf.index]
        return leaf.value.function if isinstance(leaf, _Constant) else leaf

    return jax.tree.map(fill, tree, is_leaf=lambda leaf: isinstance(leaf, _Slot | _Constant))


class _Template(eqx.Module):
    """The arguments of `solve`, given the fuzzy inputs `x`. New ranges do not recompile."""

    f: Any
    y0: Any
    operator: Any
    args: Any
    options: dict[str, Any]

    def __call__(self, t: Array, y: Any, x: Array, *past: Any) -> Any:
        return _filled(self.f, x)(t, y, _filled(self.args, x), *past)

    def _of_inputs(self, leaf: Any) -> Any:
        """The call's other functions take `args` last, and are handed the inputs in its place."""
        if not callable(leaf):
            return leaf
        return lambda *given: leaf(*given[:-1], _filled(self.args, given[-1]))

    def _options(self) -> dict[str, Any]:
        return jax.tree.map(self._of_inputs, _filled(self.options, None))

    @property
    def dwelling(self) -> Dwelling | None:
        found = dwelling_of(self.f.value.function) if isinstance(self.f, _Constant) else None
        return found and found.adapted(self._of_inputs)

    def start(self, x: Any) -> tuple[Any, Operator]:
        y0, operator, args = _filled((self.y0, self.operator, self.args), x)
        layout, flat = StateLayout.of(y0(args) if callable(y0) else y0)
        if layout.is_complex:
            raise TypeError("`y0` is complex, and complex numbers have no least and greatest.")
        operator = operator if isinstance(operator, Operator) else operator(args)
        return layout.unflatten(flat), operator

    def solve(self, x: Any) -> Solution:
        y0, operator = self.start(x)
        return solve(self, y0, operator=operator, args=x, **self._options())

    def solve_rows(self, xs: np.ndarray) -> Solution:
        y0, operator = jax.vmap(self.start)(xs)
        over = ["y0", "args"]
        if isinstance(self.operator, Operator):
            operator = _filled(self.operator, None)
        else:
            over.append("operator")
        return solve_batch(self, y0, operator=operator, args=xs, over=over, **self._options())


@jax.jit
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
        if not callable(f):
            raise TypeError(f"`f` must be a function f(t, y, args), got {f!r}.")
        if not (isinstance(operator, Operator) or callable(operator)):
            raise TypeError(f"`operator` must be one, or a function of `args`, got {operator!r}.")
        if not ts.size:
            raise ValueError("`ts` is empty: give at least one output time.")
        if isinstance(f, Model) and f.breaks:
            options = {"breaks": f.breaks} | options
        if (dwelling := dwelling_of(f)) and isinstance(operator, Operator):
            operator = operator_for(dwelling, operator)
        self.inputs: dict[str, FuzzyNumber] = {}
        self.solves = self.gradients = 0
        given = {"f": f, "y0": y0, "operator": operator, "args": args}
        self._template = _Template(
            **{
                name: jax.tree.map_with_path(functools.partial(self._stand_in, name), tree)
                for name, tree in given.items()
            },
            options=jax.tree.map(_Constant, options | {"ts": ts, "throw": False}),
        )
        if not self.inputs:
            raise ValueError(
                "Neither `args` nor `y0` holds an Interval, Triangular or Trapezoidal. "
                "For exact inputs, use `fracjax.solve`."
            )
        leaves, self._structure = jax.tree.flatten(self._template.start(self.cut(1)[0])[0])
        self._shapes = [(ts.size, *leaf.shape) for leaf in leaves]

    def _stand_in(self, name: str, path: Any, leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.dtype == object:
            raise TypeError(f"`{name}`: put fuzzy numbers in a list, not in a NumPy array.")
        if isinstance(leaf, FuzzyNumber):
            self.inputs[name + jax.tree_util.keystr(path)] = leaf
            return _Slot(len(self.inputs) - 1)
        return leaf if eqx.is_array(leaf) or isinstance(leaf, float) else _Constant(leaf)

    def cut(self, level: float) -> np.ndarray:
        """The lower ends of the inputs at a level, and their upper ends."""
        return np.transpose([number.cut(level) for number in self.inputs.values()])

    def values(self, xs: np.ndarray) -> np.ndarray:
        """The outputs for each row of inputs."""
        if len(xs) > _MOST_ALONE:
            batch = self._template.solve_rows(xs)
            ys, statuses, times = jax.device_get((batch.ys, batch.status, batch.t_reached))
        else:
            each = [(one.ys, one.status, one.t_reached) for one in map(self._template.solve, xs)]
            ys, statuses, times = jax.tree.map(lambda *rows: np.stack(rows), *each)
        for member in np.flatnonzero(statuses):
            self._check(xs[member], statuses[member], times[member])
        self.solves += len(xs)
        return np.hstack([leaf.reshape(len(xs), -1) for leaf in jax.tree.leaves(ys)])

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs at `x`, and the gradient of each."""
        slopes, (outputs, status, time) = jax.device_get(_linearise(self._template, x))
        self._check(x, status, time)
        self.gradients += 1
        return outputs, slopes

    def like_ys(self, outputs: np.ndarray) -> Any:
        """Outputs, whose second axis is flat, in the form of a solution's `ys` along that axis."""
        parts = np.split(outputs, np.cumsum([math.prod(s) for s in self._shapes])[:-1], 1)
        leaves = [
            part.reshape(len(outputs), *shape, *outputs.shape[2:])
            for part, shape in zip(parts, self._shapes, strict=True)
        ]
        return jax.tree.unflatten(self._structure, leaves)

    def _check(self, x: np.ndarray, status: Any, time: Any) -> None:
        if status != Status.SUCCESS:
            given = ", ".join(f"{name} = {v:.10g}" for name, v in zip(self.inputs, x, strict=True))
            raise SolveError(Status(int(status)), float(time), f" with {given}")
