"""The message for a name that is not among those known."""

from collections.abc import Iterable
from difflib import get_close_matches

from torchlsdem.errors import InputError


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    choices = list(known)
    nearest = get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}.{hint} The choices are: {', '.join(choices) or 'none'}.")
