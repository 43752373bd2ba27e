"""How the package tells users about their own mistakes."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class InputError(ValueError):
    """A mistake in the data, the model or the settings. The message says what to change."""


class InputWarning(UserWarning):
    """Something in the data or the model that a fit survives but its user should know of."""


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence to append, which offers the known name nearest to a mistyped one. Empty if none is near."""
    spellings = {other.casefold(): other for other in known}
    nearest = get_close_matches(str(name).casefold(), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    choices = list(known)
    hint = suggestion(name, choices)
    return InputError(f"Unknown {what} {name!r}.{hint} The choices are: {', '.join(choices) or 'none'}.")


def either(usual: Any = None, **spellings: Any) -> Any:
    """The value of an argument that has two names. One that was left out is `usual`."""
    given = [
        value
        for value in spellings.values()
        if value is not None and not (usual is not None and value is usual)
    ]
    if len(given) > 1:
        raise InputError(f"`{'` and `'.join(spellings)}` are two names for one argument. Give only one.")
    return given[0] if given else usual
