"""Strata: groups that each get a copy of every state and flow."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fracjax.models._functions import FUNCTIONS
from fracjax.models._names import quoted
from fracjax.models._parser import MAX_LENGTH, ExpressionError, tree_of
from fracjax.models._syntax import Phrase, Term

#: Which stratifications, by their place.
Axes = tuple[int, ...]


class Part(Axes):
    """The strata that are left in a name such as `I_south`, which fixes a group of another."""

    family: str
    fixed: dict[int, int]

    @classmethod
    def of(cls, family: str, axes: Axes, fixed: dict[int, int]) -> "Part":
        part = cls(axis for axis in axes if axis not in fixed)
        part.family, part.fixed = family, fixed
        return part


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
        if isinstance(axes, Part):
            return self.name(
                axes.family, tuple(sorted([*axes, *axes.fixed])), {**member, **axes.fixed}
            )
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
        for family, axes in list(found.items()):
            for some in (x for n in range(1, len(axes)) for x in itertools.combinations(axes, n)):
                for fixed in self.members(some):
                    if (name := self.name(family, some, fixed)) not in known:
                        found.setdefault(name, Part.of(family, axes, fixed))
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

        def of(phrase: Phrase, member: Mapping[int, int]) -> str:
            return phrase.rewritten(text, functools.partial(of_term, member))

        def of_term(member: Mapping[int, int], term: Term) -> str | None:
            if term.arguments:
                return summed(member, term) if term.name in self._sums else None
            name, dot, total = term.name.partition(".")
            if name not in families:
                return None
            if {*families[name]} <= member.keys():
                return self.name(name, families[name], member) + dot + total
            return loose(name, dot + total)

        def summed(member: Mapping[int, int], term: Term) -> str:
            # Terms that are the same for all the groups of a stratum are multiplied instead.
            axes, (argument,) = self._sums[term.name], term.arguments
            differs = tuple(sorted(self._open(argument, families) & {*axes}))
            count = math.prod(self.shape[axis] for axis in axes if axis not in differs)
            terms, length = [], 0
            for own in self.members(differs):
                terms.append(f"({of(argument, {**member, **own})})")
                if (length := length + len(terms[-1])) > MAX_LENGTH:
                    raise ExpressionError(
                        f"The sums in {quoted(text)} come to over {MAX_LENGTH:,} characters when "
                        "they are written out. Declare an inner sum as a parameter."
                    )
            whole = f"({' + '.join(terms)})"
            return whole if count == 1 else f"({count} * {whole})"

        return of(tree_of(text), member)

    def _open(self, phrase: Phrase, families: Mapping[str, Axes]) -> set[int]:
        found: set[int] = set()
        for term in phrase.terms:
            inner = {axis for part in term.arguments for axis in self._open(part, families)}
            own = () if term.arguments else families.get(term.name.partition(".")[0], ())
            found |= {*own} | inner - {*self._sums.get(term.name, ())}
        return found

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
        return tuple(sorted(self._open(tree_of(text), families)))
