"""Imports point one way, as docs/contributing.md draws them."""

import ast
from collections import Counter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "habitatrf"
LAYERS = [
    {"allocator", "errors", "options", "jit", "progress", "geodesy", "uniform"},
    {"units", "tasks", "part_cells"},
    {"frame"},
    {"projection"},
    {"tables"},
    {"io"},
    {"covariates", "forest", "glm"},
    {"models", "indices"},
    {"strata", "insight"},
    {"survey"},
    {"report"},
    {"study", "plots"},
    {"demo"},
    {"cli"},
    {"__main__", "__init__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
MODULES = sorted(PACKAGE.rglob("*.py"))


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    upward = []
    for path in MODULES:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        others = {name.split(".")[1] for name in imports_of(path) if name.startswith("habitatrf.")}
        upward += [
            (path.name, other)
            for other in others - {own, "__version__"}
            if HEIGHT[other] >= HEIGHT[own]
        ]
    assert upward == [("frame.py", "io")]  # Frame.like, when it is called


@pytest.mark.parametrize(
    "path", [path for path in MODULES if path.stem.endswith("_kernel")], ids=lambda path: path.stem
)
def test_kernels_know_only_arrays(path):
    assert not {name.split(".")[0] for name in imports_of(path)} & {
        "xarray",
        "dask",
        "pandas",
        "rasterio",
    }


def test_no_folder_is_crowded():
    assert max(Counter(path.parent for path in MODULES).values()) <= 18


def test_a_files_name_stands_once():
    names = Counter(path.name for path in MODULES if path.name != "__init__.py")
    assert not [name for name, times in names.items() if times > 1]
