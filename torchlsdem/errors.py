"""How the package tells users about their own mistakes."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A mistake in the data, the model or the settings. The message says what to change."""


class InputWarning(UserWarning):
    """Something in the data or the model that a fit survives but its user should know of."""


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence to append, which offers the known name nearest to a mistyped one. Empty if none is near."""
    spellings = {other.casefold(): other for other in known}
    nearest = get_close_matches(str(name).casefold(), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
