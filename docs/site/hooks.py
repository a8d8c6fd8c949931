"""The parts of the site that MkDocs generates: the home page and the API reference."""

import inspect
import re
from collections import defaultdict
from pathlib import Path

from mkdocs.structure.files import File

import fastkrig

ROOT = Path(__file__).parents[2]
# The reference page of a top-level name, by the folder that defines it.
TITLES = {
    "models": "Models",
    "lookup": "Embedding",
    "embed": "Embedding",
    "kernels": "Kernels",
    "gp": "Trends, transforms and sample paths",
    "inputs": "Inputs",
    "validation": "Validation",
    "selection": "Selection",
    "sequential": "Optimisation and inversion",
}
OTHERS = "Files, threads and errors"


def _home():
    """Return the README with links that start from the docs' folder."""
    return (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")


def _entry(module, name):
    value = getattr(module, name)
    if not callable(value):
        return f"## `{module.__name__}.{name}`\n\nThe constant `{value!r}`.\n"
    return f"::: {module.__name__}.{name}\n"


def _reference():
    """Return the title and text of each page, which together hold every name in an `__all__`."""
    groups = defaultdict(list)
    submodules = []
    for name in fastkrig.__all__:
        value = getattr(fastkrig, name)
        if inspect.ismodule(value):
            submodules.append(value)
        else:
            groups[TITLES.get(value.__module__.split(".")[1], OTHERS)].append(name)
    pages = {
        title: [_entry(fastkrig, name) for name in groups[title]]
        for title in [*TITLES.values(), OTHERS]
        if title in groups
    }
    for module in submodules:
        entries = [_entry(module, name) for name in module.__all__]
        pages[module.__name__] = [f"{inspect.getdoc(module)}\n", *entries]
    note = "The examples assume `import numpy as np` and `import fastkrig as fk`.\n"
    return {title: "\n".join([f"# {title}\n", note, *parts]) for title, parts in pages.items()}


def _path(title):
    return f"reference/{re.sub(r'[^a-z]+', '-', title.lower())}.md"


def on_config(config):
    (reference,) = (section["Reference"] for section in config.nav if "Reference" in section)
    reference.append({"API": [{title: _path(title)} for title in _reference()]})


def on_files(files, config):
    generated = {_path(title): text for title, text in _reference().items()}
    generated |= {"index.md": _home(), "LICENSE": (ROOT / "LICENSE").read_text(encoding="utf-8")}
    for path, text in generated.items():
        files.append(File.generated(config, path, content=text))
