"""The files of plots and tables, in the formats that were asked for."""

import base64
import struct
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from fitting._reports.latex import Table, tabular
from fitting._reports.plot_style import render
from fitting._studies.checks import check_choice

FORMATS = ("pdf", "svg", "tex")
Files = dict[str, str | bytes | None]


def checked_formats(given: Any) -> tuple[str, ...]:
    """From a list, or from text such as `pdf,tex`."""
    names = given.replace(",", " ").split() if isinstance(given, str) else list(given)
    for name in names:
        check_choice("formats", name, ("png", *FORMATS))
    return tuple(names)


class Picture(NamedTuple):
    name: str
    #: By path. None stands for an earlier run's file, which would no longer belong.
    files: Files
    png: bytes

    @classmethod
    def of(
        cls, name: str, stem: str, figure: Figure | None, formats: Collection[str], dpi: float = 150
    ) -> "Picture":
        """Call it inside `styled()`. Without a figure, it only clears its files away."""
        kinds = ("png", "pdf", "svg")
        wanted = [kind for kind in kinds if kind == "png" or kind in formats]
        content = render(figure, wanted, dpi) if figure else {}
        files: Files = {f"plots/{stem}.{kind}": content.get(kind) for kind in kinds}
        return cls(name, files, content.get("png", b""))

    @property
    def url(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()

    @property
    def pixels(self) -> tuple[int, int]:
        return struct.unpack(">II", self.png[16:24])


def picture_files(pictures: Iterable[Picture]) -> Files:
    return {path: content for picture in pictures for path, content in picture.files.items()}


def table_files(tables: Mapping[str, Table], formats: Collection[str]) -> Files:
    return {
        f"tables/{name}.tex": tabular(table) if "tex" in formats and table.rows else None
        for name, table in tables.items()
    }
