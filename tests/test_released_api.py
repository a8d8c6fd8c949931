"""Every public name and argument of a release keeps working."""

import functools
import inspect
import json
from pathlib import Path

import pytest

import fastkrig as fk

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("api_*.json"))


def parameters(text):
    namespace = {}
    exec(f"def function{text}: pass", namespace)
    return list(inspect.signature(namespace["function"]).parameters.values())


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_and_arguments_remain(release):
    for name, text in json.loads(release.read_text(encoding="utf-8")).items():
        member = functools.reduce(getattr, name.split("."), fk)
        if text is None:
            continue
        found = inspect.signature(getattr(member, "py_func", member)).parameters.values()
        present = [p.replace(annotation=p.empty) for p in found if p.name != "self"]
        released = parameters(text)
        for place, old in enumerate(released):
            (new,) = (p for p in present if p.name == old.name)
            assert old.default in (old.empty, new.default), (name, old)
            if old.kind == old.POSITIONAL_OR_KEYWORD:
                assert (present[place].name, new.kind) == (old.name, old.kind), name
        added = [p for p in present if p.name not in [old.name for old in released]]
        assert all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in added), name
