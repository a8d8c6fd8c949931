"""Imports point down the table of layers in docs/development.md."""

import ast
import inspect
from pathlib import Path

import pytest

import fastkrig as fk

PACKAGE = Path(fk.__file__).parent
LAYERS = [
    {"core"},
    {
        "blas_threads",
        "checks",
        "errors",
        "functions",
        "memory",
        "progress",
        "ranks",
        "chains",
        "differences",
        "sampling",
        "calls",
        "laws",
        "tables",
        "threads",
    },
    {"kernels"},
    {"models"},
    {"design", "sensitivity", "sequential", "selection", "export"},
    {"__init__", "__main__", "__version__", "demo", "loading", "installation", "plot"},
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "use absolute imports"
            prefix = [node.module] if isinstance(node, ast.ImportFrom) else []
            for alias in node.names:
                package, part, *_ = *".".join([*prefix, alias.name]).split("."), "__init__"
                if package == "fastkrig":
                    yield part


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        own = LEVELS[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        assert not [part for part in imported_parts(path) if LEVELS[part] > own], path


@pytest.mark.parametrize("name", fk.__all__)
def test_public_names_are_documented(name):
    public = getattr(fk, name)
    members = [public]
    if inspect.ismodule(public):
        members += [getattr(public, inner) for inner in public.__all__]
    elif inspect.isclass(public) and not issubclass(public, Exception):
        found = inspect.getmembers(public, lambda m: callable(m) or isinstance(m, property))
        members += [member for inner, member in found if not inner.startswith("_")]
    assert not [member for member in members if not inspect.getdoc(member)]
