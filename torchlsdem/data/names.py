"""Matching the names people type, and listing things in messages."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from pandas.api.types import is_list_like

from torchlsdem.errors import InputError, suggestion


def name_key(name: str) -> str:
    """What is left of a name when letter case, stray spaces and Unicode spelling are ignored."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def letters_of(text: object) -> str:
    """For the names and keywords of exports, whose spaces and marks change as they pass through programs."""
    return re.sub(r"[\W_]+", "", name_key(str(text)))


def words_of(name: object) -> set[str]:
    """The words of a column's name, however they are joined: `timeStamp`, `time_stamp` or `Time stamp 2`."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold()))


def matching(name: str, names: Sequence[str]) -> list[int]:
    """The positions of `name` in `names`. An exact spelling wins over a loose one."""
    exact, key = [position for position, other in enumerate(names) if other == name], name_key(name)
    return exact or [position for position, other in enumerate(names) if name_key(other) == key]


def find_column(name: str, names: Sequence[str], where: str) -> int:
    """The position of the one column called `name`."""
    found = matching(name, names)
    if len(found) > 1:
        raise InputError(f"{where} has {len(found)} columns called {name!r}. Rename all but one of them.")
    if not found:
        named = [other for other in dict.fromkeys(names) if other]
        known = f" It has {listing(named, 30)}." if named else ""
        raise InputError(f"{where} has no column {name!r}.{suggestion(name, named)}{known}")
    return found[0]


def natural_key(text: str) -> tuple[list[str | tuple[int, str]], str]:
    """A sort key that puts "A-2" before "A-10", and is different for different texts."""
    parts = re.split(r"([0-9]+)", text)
    digits = [part.lstrip("0") for part in parts]
    return [(len(digits[n]), digits[n]) if n % 2 else part for n, part in enumerate(parts)], text


def listing(items: Iterable[object], most: int = 10) -> str:
    shown = [repr(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def subject_positions(subjects: Any, ids: Sequence[str]) -> list[int]:
    """Where one id, or each of a list, is among `ids`. The number 7 stands for the id "7"."""
    positions = {id: position for position, id in enumerate(ids)}
    wanted = [str(id) for id in (subjects if is_list_like(subjects) else [subjects])]
    if not wanted:
        raise InputError(f"`subjects` is empty. The ids are {listing(ids)}.")
    for id in wanted:
        if id not in positions:
            raise InputError(f"Unknown subject {id!r}.{suggestion(id, ids)} The ids are {listing(ids)}.")
    return [positions[id] for id in wanted]
