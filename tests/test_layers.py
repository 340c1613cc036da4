"""Both packages keep to their layers, and the tests' folders mirror theirs.

Every import counts, in a function or under `TYPE_CHECKING` too.
"""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From the bottom. A part imports from itself and from the rows before its own.
LAYERS = {
    "fracjax": [
        "_jax",
        "runtime",
        "_numerics",
        "quadrature",
        "_operators",
        "bases kernels",
        "methods",
        "_solver",
        "_batch",
        "models",
        "analysis fuzzy",
        "__init__",
    ],
    "fitting": [
        "_base",
        "cases",
        "_studies",
        "_prediction",
        "_inference",
        "_scenarios",
        "_formats",
        "_reports",
        "__init__",
        "_cli",
        "__main__",
    ],
}
MOST_LOOSE_PRIVATE_MODULES = 4
UNDOCUMENTED = re.compile(r"jax\.(_src|extend|interpreters|core|lib)\b|jaxlib\.\w+\.|(\S*\.)?xla_")


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


PATHS = {name_of(path): path for package in LAYERS for path in (ROOT / package).rglob("*.py")}
TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in sorted(PATHS.items())}


def imported(module):
    """The full name of everything that a module imports."""
    folder = PATHS[module].relative_to(ROOT).parent.parts
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = folder[: len(folder) + 1 - node.level] if node.level else ()
            source = ".".join([*parents, *filter(None, [node.module])])
            yield from (f"{source}.{alias.name}" for alias in node.names)


def mentioned(module):
    """Its imports, attributes such as `jax.core.Tracer`, keywords, and strings of one word."""
    yield from imported(module)
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Attribute):
            yield ast.unparse(node)
        elif isinstance(node, ast.keyword) and node.arg:
            yield node.arg
        elif isinstance(node, ast.Constant) and re.fullmatch(r"[-\w.=]+", str(node.value)):
            yield str(node.value).lstrip("-")


def dependencies(module):
    """The modules of ours that it imports."""
    names = (name if name in PATHS else name.rpartition(".")[0] for name in imported(module))
    return {name for name in names if name in PATHS} - {module}


def place(module):
    package, part, *_ = *module.split("."), "__init__"
    return package, part


def test_no_imports_run_in_a_circle():
    try:
        graphlib.TopologicalSorter({module: dependencies(module) for module in TREES}).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_imports_run_down_the_layers():
    rows = [(package, row.split()) for package in LAYERS for row in LAYERS[package]]
    height = {(package, part): k for k, (package, row) in enumerate(rows) for part in row}
    assert {*map(place, TREES)} == {*height}, "Give each part a layer, here and in the manual."
    assert not [
        f"{module} imports {other}"
        for module in TREES
        for other in dependencies(module)
        if place(other) != place(module) and height[place(other)] >= height[place(module)]
    ]


@pytest.mark.parametrize("package", LAYERS)
def test_few_private_modules_lie_loose(package):
    assert len([*(ROOT / package).glob("_[!_]*.py")]) <= MOST_LOOSE_PRIVATE_MODULES


def test_fitting_uses_only_public_names_of_fracjax():
    assert not [
        f"{module} uses {name}"
        for module in TREES
        for name in mentioned(module)
        if module.startswith("fitting") and re.match(r"fracjax(\.\w+)*\._[^_]", name)
    ]


def test_fracjax_needs_no_plots_or_tables():
    assert not [
        f"{module} imports {name}"
        for module in TREES
        for name in imported(module)
        if module.startswith("fracjax") and name.partition(".")[0] in ("pandas", "matplotlib")
    ]


def test_undocumented_parts_of_jax_stay_in_one_folder():
    assert not [
        f"{module} uses {name}"
        for module in TREES
        for name in mentioned(module)
        if place(module) != ("fracjax", "_jax") and UNDOCUMENTED.match(name)
    ]


def test_the_tests_folders_mirror_the_source():
    def public(path):
        return tuple(part.lstrip("_") for part in path.parent.parts)

    source = {public(path.relative_to(ROOT)) for path in PATHS.values()}
    tested = {public(path.relative_to(ROOT / "tests")) for path in ROOT.glob("tests/*/**/*.py")}
    assert not tested - source, "These folders of tests have no folder of source."
    # `_base` is tested through all that is built on it, and `_jax` by every solve.
    wanted = {folder[:2] for folder in source} - {("fitting", "base"), ("fracjax", "jax")}
    assert not wanted - tested, "These folders of source have no folder of tests."
