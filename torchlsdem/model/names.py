"""The message for a name that is not among those known."""

from collections.abc import Iterable

from torchlsdem.errors import InputError, suggestion


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    choices = list(known)
    hint = suggestion(name, choices)
    return InputError(f"Unknown {what} {name!r}.{hint} The choices are: {', '.join(choices) or 'none'}.")
