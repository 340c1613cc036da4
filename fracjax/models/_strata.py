"""Strata: groups that each get a copy of every state and flow."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fracjax.models._functions import FUNCTIONS
from fracjax.models._names import quoted

#: Which stratifications, by their place.
Axes = tuple[int, ...]
_NAME = re.compile(r"(?<![\w.])([^\W\d]\w*)(\.total\b|\s*\()?")


@dataclasses.dataclass(frozen=True)
class Stratum:
    """One way to divide a population, such as by age.

    Attributes:
        groups: Their names. The state I becomes `I_young`, `I_old` and so on.
        mixing: Square matrices by name. In a rate, `contacts(x)` is the matrix `contacts` times x,
            so a row is the group that is infected.
    """

    groups: tuple[str, ...]
    mixing: Mapping[str, tuple[tuple[float, ...], ...]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.groups, str) or not isinstance(self.groups, Iterable):
            raise TypeError(f"`groups` must be a list of names, got {quoted(self.groups)}.")
        groups = tuple(self.groups)
        for group in groups or [""]:
            if not isinstance(group, str) or not group or not f"_{group}".isidentifier():
                raise ValueError(
                    f"`groups`: {quoted(group)} cannot name a group, since it ends the names of "
                    "states. Use text of letters, digits and _, such as '0_4' or '65plus'."
                )
        if not isinstance(self.mixing, Mapping):
            raise TypeError(f"`mixing` must map names to matrices, got {quoted(self.mixing)}.")
        mixing = {name: _matrix(name, rows, len(groups)) for name, rows in self.mixing.items()}
        vars(self).update(groups=groups, mixing=mixing)

    def __hash__(self) -> int:
        return hash((self.groups, tuple(self.mixing.items())))


def _matrix(name: Any, rows: Any, size: int) -> tuple[tuple[float, ...], ...]:
    if not isinstance(name, str) or not name.isidentifier() or name in (*FUNCTIONS, "lag", "sum"):
        raise ValueError(f"`mixing`: {quoted(name)} cannot name a matrix. Try 'contacts'.")
    try:
        matrix = np.asarray(rows)
    except ValueError:
        matrix = np.empty(0)
    if (
        matrix.shape != (size, size)
        or matrix.dtype.kind not in "fiu"
        or not np.isfinite(matrix).all()
    ):
        raise ValueError(
            f"`mixing.{name}` needs {size} rows of {size} numbers, one for each group, got "
            f"{quoted(rows)}."
        )
    return tuple(map(tuple, matrix.astype(float).tolist()))


class Groups:
    """The groups of all a model's strata, and the names that they give.

    A *family* is a name such as N that stands for one in each group: `N_young` and `N_old`.
    """

    def __init__(self, strata: Mapping[str, Stratum]):
        for name, stratum in strata.items():
            if not (isinstance(name, str) and name.isidentifier() and isinstance(stratum, Stratum)):
                raise TypeError(f"`strata` must map names to Stratum objects, got {quoted(name)}.")
        self.strata = dict(strata)
        self.shape = tuple(len(stratum.groups) for stratum in strata.values())
        self.axes: Axes = tuple(range(len(strata)))
        self._groups = [stratum.groups for stratum in strata.values()]
        matrices = [name for stratum in strata.values() for name in stratum.mixing]
        for kind, names in (("group", [*itertools.chain(*self._groups)]), ("matrix", matrices)):
            if repeated := [name for name in names if names.count(name) > 1]:
                raise ValueError(f"`strata`: the {kind} {quoted(repeated[0])} appears twice.")
        self._sums: dict[str, Axes] = {f"sum_{name}": (k,) for k, name in enumerate(strata)}
        self._sums |= {"sum": self.axes} if strata else {}
        #: What a rate can call, on arrays whose last axes are the strata.
        self.functions: dict[str, Callable[[Any], Any]] = {
            name: functools.partial(self._summed, axes) for name, axes in self._sums.items()
        }
        for axis, stratum in enumerate(strata.values()):
            for name, matrix in stratum.mixing.items():
                self.functions[name] = functools.partial(self._mixed, axis, np.array(matrix))

    def _filled(self, x: Any) -> tuple[Any, Any]:
        xp = jnp if isinstance(x, jax.Array) else np
        return xp, xp.broadcast_to(x, np.broadcast_shapes(np.shape(x), self.shape))

    def _summed(self, axes: Axes, x: Any) -> Any:
        xp, x = self._filled(x)
        return xp.sum(x, tuple(axis - len(self.shape) for axis in axes), keepdims=True)

    def _mixed(self, axis: int, matrix: np.ndarray, x: Any) -> Any:
        (xp, x), axis = self._filled(x), axis - len(self.shape)
        rows = xp.moveaxis(x, axis, -1)[..., None, :]
        return xp.moveaxis(xp.sum(matrix.astype(x.dtype) * rows, axis=-1), -1, axis)

    def members(self, axes: Axes) -> Iterator[dict[int, int]]:
        """Each combination of these strata's groups, as the place of its group in each."""
        for places in itertools.product(*(range(self.shape[axis]) for axis in axes)):
            yield dict(zip(axes, places, strict=True))

    def name(self, family: str, axes: Axes, member: Mapping[int, int]) -> str:
        return "_".join([family, *(self._groups[axis][member[axis]] for axis in axes)])

    def names(self, family: str, axes: Axes | None = None) -> list[str]:
        """A family's names, over these strata or over all."""
        axes = self.axes if axes is None else axes
        return [self.name(family, axes, member) for member in self.members(axes)]

    def families(self, names: Collection[str]) -> dict[str, Axes]:
        """Those whose names are all among these, each with its strata."""
        found, known = {}, set(names)
        for count in range(1, len(self.axes) + 1):
            for axes in itertools.combinations(self.axes, count):
                suffix = self.names("", axes)[0]
                for family in (
                    name.removesuffix(suffix) for name in names if name.endswith(suffix)
                ):
                    if (
                        family
                        and family not in known
                        and known.issuperset(self.names(family, axes))
                    ):
                        found[family] = axes
        return found

    def spread(self, family: str, entries: Any) -> tuple[Axes, dict[str, Any]]:
        """A list with an entry for each group of one stratum, or lists within lists for several."""
        shape, flat = list[int](), [entries]
        while all(isinstance(entry, list | tuple | np.ndarray) for entry in flat):
            if len(lengths := {len(entry) for entry in flat}) != 1 or lengths == {0}:
                break
            shape, flat = [*shape, *lengths], [item for entry in flat for item in entry]
        if not self.strata:
            raise ValueError(
                "is a list, which has an entry for each group, but there are no strata."
            )
        fitting: list[Axes] = [(axis,) for axis in self.axes if [self.shape[axis]] == shape]
        if len(shape) == len(self.shape) > 1 and all(
            n in (1, m) for n, m in zip(shape, self.shape, strict=True)
        ):
            fitting = [tuple(axis for axis in self.axes if shape[axis] == self.shape[axis])]
        if len(fitting) != 1 or not fitting[0] or any(isinstance(x, list | tuple) for x in flat):
            sizes = ", ".join(f"{name} has {len(own.groups)}" for name, own in self.strata.items())
            nested = (
                " For several strata, write lists within lists, in their order; or give each "
                f"group's own, as {self.names(family, (0,))[0]}."
            )
            raise ValueError(
                f"needs one entry for each group ({sizes}).{nested * (len(self.shape) > 1)}"
            )
        return fitting[0], dict(zip(self.names(family, fitting[0]), flat, strict=True))

    def written(
        self,
        text: str,
        families: Mapping[str, Axes],
        member: Mapping[int, int],
        loose: Callable[[str, str], str] = lambda family, suffix: family + suffix,
    ) -> str:
        """An expression as one group reads it, with its sums written out.

        `loose` gives the text for a family whose group is left open, and any `.total` after it.
        """
        parts, position = [], 0
        while match := _NAME.search(text, position):
            name, suffix, end = match[1], match[2] or "", match.end()
            found = match[0]
            if suffix.endswith("(") and name in self._sums and (closing := _closing(text, end)):
                terms = (
                    self.written(text[end : closing - 1], families, {**member, **own}, loose)
                    for own in self.members(self._sums[name])
                )
                found, end = f"({' + '.join(f'({term})' for term in terms)})", closing
            elif name in families and not suffix.endswith("("):
                settled = {*families[name]} <= member.keys()
                found = (
                    self.name(name, families[name], member) + suffix
                    if settled
                    else loose(name, suffix)
                )
            parts += [text[position : match.start()], found]
            position = end
        return "".join(parts) + text[position:]

    def for_states(
        self,
        initial: Mapping[str, Any],
        compartments: Collection[str],
        families: Mapping[str, Axes],
    ) -> dict[str, Any]:
        """Initial values by state. One for `I_old` goes before one for `I`; others are kept."""
        found, used = {}, set()
        subsets = [
            x for n in range(len(self.axes) + 1) for x in itertools.combinations(self.axes, n)
        ]
        for compartment, member in itertools.product(compartments, self.members(self.axes)):
            names = [self.name(compartment, axes, member) for axes in subsets]
            if given := [name for name in names if name in initial]:
                value = initial[given[-1]]
                found[names[-1]] = (
                    self.written(value, families, member) if isinstance(value, str) else value
                )
                used.update(given)
        return found | {name: value for name, value in initial.items() if name not in used}

    def open_axes(self, text: str, families: Mapping[str, Axes]) -> Axes:
        """The strata over which an expression differs."""
        whole = self.written(text, families, first := dict.fromkeys(self.axes, 0))
        return tuple(
            axis
            for axis in self.axes
            if self.written(text, families, {k: 0 for k in first if k != axis}) != whole
        )


def _closing(text: str, start: int) -> int | None:
    """The place after the bracket that closes the one before `start`."""
    depth = 1
    for place in range(start, len(text)):
        if not (depth := depth + {"(": 1, ")": -1}.get(text[place], 0)):
            return place + 1
    return None
