"""The files of models that are made of other models."""

from collections.abc import Sequence
from typing import Any

from fastkrig.models.base import Model
from fastkrig.storage import archive


def members_to_plain(members: Sequence[Model[Any]]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a header with each member's own under "members", and all their arrays."""
    headers, arrays = [], dict[str, Any]()
    for index, member in enumerate(members):
        header, own = member._to_plain()
        headers.append(header)
        arrays |= {f"member{index}.{name}": array for name, array in own.items()}
    return {"members": headers}, arrays


def read_members(file: archive.Contents, kinds: Sequence[type[Model[Any]]]) -> list[Any]:
    """Return the members that `members_to_plain` stored, which must be of these classes."""
    by_name, headers = {kind._saved_name: kind for kind in kinds}, file.header["members"]
    file.require(isinstance(headers, list) and len(headers) > 0, "it has no members")
    members = []
    for index, header in enumerate(headers):
        file.require(header["model"] in by_name, f"a member is a {header['model']!r}")
        members.append(by_name[header["model"]]._from_file(file.part(f"member{index}.", header)))
    return members
