"""Finding everything that is public, by following `__all__`."""

import functools
import inspect

import fastkrig as fk


def exported(module=fk):
    """Yield the dotted name and the value of all that a module and its submodules export."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exported(value)
        else:
            yield f"{module.__name__}.{name}", value


def is_ours(kind):
    return kind.__module__.partition(".")[0] == "fastkrig"


def members(kind):
    """Yield the public methods and properties that fastkrig gives a class, inherited ones too."""
    for name in dir(kind):
        owner = next((base for base in kind.__mro__ if name in vars(base)), object)
        if is_ours(owner) and (name == "__call__" or not name.startswith("_")):
            value = getattr(kind, name)
            if callable(value) or isinstance(value, property | functools.cached_property):
                yield name, value


def documented():
    """Yield the name and value of each public function, class, method and property, once."""
    seen = {}
    for name, value in exported():
        if not callable(value):
            continue
        kind = value if inspect.isclass(value) else type(value)
        parts = [(f"{name}.{part}", member) for part, member in members(kind)]
        for path, member in [(name, value), *parts]:
            member = getattr(member, "__func__", member)
            if id(member) not in seen:
                seen[id(member)] = member
                yield path, member
