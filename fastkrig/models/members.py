"""What the models share that are made of other models: checks, files and summaries."""

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any

from fastkrig.errors import InputError
from fastkrig.models.base import Model, model_class
from fastkrig.models.summary import Summary, describe_warnings
from fastkrig.runtime.formatting import table
from fastkrig.storage import archive


def check_member(name: str, model: Any, refused: Collection[str]) -> None:
    if not isinstance(model, Model) or model._saved_name in refused:
        raise InputError(
            f"{name} is {model!r}. Use another kind of fastkrig model, such as fk.Kriging()."
        )


def takes(method: Callable[..., Any], option: str) -> bool:
    return option in inspect.signature(method).parameters


def members_to_plain(members: Sequence[Model[Any]]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a header with each member's own under "members", and all their arrays."""
    headers = []
    arrays = dict[str, Any]()
    for index, member in enumerate(members):
        header, own = member._to_plain()
        headers.append(header)
        arrays |= {f"member{index}.{name}": array for name, array in own.items()}
    return {"members": headers}, arrays


def read_members(file: archive.Contents, kinds: Collection[str]) -> list[Any]:
    """Return the members that `members_to_plain` stored, which must be of these classes."""
    headers = file.header["members"]
    file.require(isinstance(headers, list) and len(headers) > 0, "it has no members")
    members = []
    for index, header in enumerate(headers):
        file.require(header["model"] in kinds, f"a member is a {header['model']!r}")
        members.append(
            model_class(header["model"])._from_file(file.part(f"member{index}.", header))
        )
    return members


def summarise_members(
    model: Model[Any], parts: str, facts: Sequence[tuple[str, str]], columns: dict[str, Any]
) -> Summary:
    """Lay out a title that ends with `parts`, some facts, a row a member, and the warnings."""
    n, d = model.X_.shape
    title = f"{type(model).__name__} on {n:,} run{'s' * (n > 1)} of {d} input{'s' * (d > 1)}"
    lines = [f"{title}, with {parts}", *(f"  {name:<16}{text}" for name, text in facts)]
    warnings = describe_warnings(model.warnings_)
    return Summary("\n\n".join(["\n".join(lines), table(columns), *warnings]))
