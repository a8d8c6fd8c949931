"""Imports point down the table of layers in docs/development.md, and form no cycle."""

import ast
import graphlib
from pathlib import Path

import fastkrig as fk

PACKAGE = Path(fk.__file__).parent
LAYERS = [
    {"core"},
    {"errors", "inputs", "runtime", "storage"},
    {"kernels"},
    {"gp", "solvers"},
    {"estimation"},
    {"validation"},
    {"models", "embed", "lookup"},
    {"design", "sensitivity", "sequential", "selection", "uncertainty", "functions"},
    {"", "__main__", "commands", "loading", "plot"},
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(module):
    """Yield the package's modules that one imports, inside its functions too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "use absolute imports"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                name = prefix + alias.name
                if name.split(".")[0] == "fastkrig":
                    yield name if name in MODULES else name.rpartition(".")[0]


def level(module):
    return LEVELS[[*module.split("."), ""][1]]


def test_imports_point_down():
    assert not [(m, i) for m in MODULES for i in imported_by(m) if level(i) > level(m)]


def test_imports_form_no_cycle():
    graph = {module: set(imported_by(module)) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)
