"""The code in the README, the manual and the docstrings runs."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import fastkrig as fk
from tests.public_api import documented

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
PUBLIC = dict(documented())
DOCSTRINGS = {name: inspect.getdoc(member) or "" for name, member in PUBLIC.items()}
# A docstring that several classes inherit is run once.
EXAMPLES = {text: name for name, text in reversed(DOCSTRINGS.items()) if ">>>" in text}
# A block of text straight after one of Python is what that prints.
BLOCK_AND_OUTPUT = r"```python\n(.*?)```(?:\s+```text\n(.*?)```)?"
NUMBER = r"(-?\d+\.?\d*(?:e[-+]?\d+)?)"


def is_shown_as(printed, shown):
    """Compare words exactly, and numbers to the 5% by which processors may differ."""
    ours, theirs = (re.split(NUMBER, " ".join(text.split())) for text in (printed, shown))
    if ours[::2] != theirs[::2]:
        return False
    return np.allclose(np.array(ours[1::2], float), np.array(theirs[1::2], float), 0.05, 0.002)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages_run_and_their_links_resolve(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    for block, shown in re.findall(BLOCK_AND_OUTPUT, text, re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        assert not shown or is_shown_as(printed, shown), printed
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert not [link for link in links if not (page.parent / link).exists()]


def test_the_readme_and_the_menu_list_every_page():
    readme, menu = ((ROOT / name).read_text("utf-8") for name in ("README.md", "mkdocs.yml"))
    for page in PAGES[1:]:
        assert f"(docs/{page.name})" in readme and f": {page.name}" in menu, page.name


def test_the_path_of_one_fit_names_real_functions():
    page = (ROOT / "docs/development.md").read_text(encoding="utf-8")
    calls = re.findall(r"\| `(?:\w+\.)?(\w+)` \| `([\w/]+\.py)` \|", page)
    assert len(calls) > 5
    for name, file in calls:
        assert f"def {name}(" in (ROOT / "fastkrig" / file).read_text(encoding="utf-8"), name


@pytest.mark.parametrize("name", sorted(EXAMPLES.values()))
def test_docstring_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__", "np": np, "fk": fk}
    example = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], namespace, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=FLAGS)
    report = []
    with np.printoptions():
        result = runner.run(example, out=report.append)
    assert not result.failed, "".join(report)


def test_every_public_callable_has_a_docstring_with_an_example():
    section = re.compile(r"\A\S.*\n\nExamples\n-{8}\n.*>>> ", re.DOTALL)
    missing = [n for n in PUBLIC if callable(PUBLIC[n]) and not section.match(DOCSTRINGS[n])]
    assert not missing, "\n".join(["These lack a summary or an Examples section:", *missing])
