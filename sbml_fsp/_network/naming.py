"""SBML's names, which users may give in place of ids and which are shown to them."""

from collections.abc import Collection, Mapping
from typing import TypeVar

T = TypeVar("T")


def find_id(name: str, ids: Collection[str], labels: Mapping[str, str]) -> str:
    """The one of `ids` that has this name. An id, and a name that none has, come back as they are."""
    named = [] if name in ids else [known for known, label in labels.items() if label == name and known in ids]
    if len(named) > 1:
        raise ValueError(f"The name {name!r} belongs to {' and '.join(named)}. Use one of these ids.")
    return named[0] if named else name


def by_id(given: Mapping[str, T], ids: Collection[str], labels: Mapping[str, str]) -> dict[str, T]:
    found = {find_id(name, ids, labels): value for name, value in given.items()}
    if len(found) < len(given):
        raise ValueError(f"Among {list(given)}, something is given both by its id and by its name. Give it once.")
    return found


def shown(name: str, labels: Mapping[str, str]) -> str:
    """For a picture or a table: the name, with the id too if others have that name."""
    label = labels.get(name, name)
    return f"{label} ({name})" if label != name and list(labels.values()).count(label) > 1 else label


def mentioned(name: str, labels: Mapping[str, str]) -> str:
    """For a message: the id, by which the model's text can be searched, and the name."""
    own = name.partition(":")[0]
    label = labels.get(own, own)
    return name if label.replace(" ", "_") == own else f"{name} ({label})"
