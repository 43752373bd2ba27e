"""How the package tells users about their own mistakes."""

import errno
import inspect
import re
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from typing import Any

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)
# torch raises a RuntimeError, whose words differ by device and by system.
_NO_MEMORY = ("out of memory", "allocate memory", "not enough memory", "bad_alloc", "alloc_failed")
# No room, or a device that fails or has gone. A lack of permission is a mistake: another folder mends it.
_DISK_FAULTS = {"ENOSPC", "EDQUOT", "EFBIG", "EIO", "ESTALE", "ENODEV", "ENXIO", "EUCLEAN", "EBADMSG"}
_DISK_FAULTS |= {"EREMOTEIO", "ENOMEDIUM", "ENOTCONN", "ETIMEDOUT", "EHOSTDOWN"}
_LONGEST_MESSAGE = 2000


def _abridged(message: str) -> str:
    """A message without the middle of any very long thing that it quotes."""
    if len(message) <= _LONGEST_MESSAGE:
        return message
    message = re.sub(r"\S{200,}", lambda word: f"{word[0][:60]} ... {word[0][-20:]}", message)
    return message if len(message) <= _LONGEST_MESSAGE else f"{message[:600]} ... {message[-600:]}"


class InputError(ValueError):
    """A mistake in the data, the model or the settings. The message says what to change."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(_abridged(each) if isinstance(each, str) else each for each in arguments))


class DiskError(InputError):
    """A full or failing disk. Ask `is_disk_fault`, which also knows one by the OSError behind any error."""


class InputWarning(UserWarning):
    """Something in the data or the model that a fit survives but its user should know of."""


def warn(message: str) -> None:
    """Give an InputWarning, at the line that called the package."""
    message = _abridged(message)
    if (held := _held.get()) is not None:
        held.append(message)
        return
    names = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe())]
    outermost = max(k for k, name in enumerate(names) if name.partition(".")[0] == __package__)
    warnings.warn(message, InputWarning, stacklevel=outermost + 2)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect this thread's messages to `warn` in place of showing them.

    `warnings.catch_warnings` would take other threads' too, and can leave their filters changed for good.
    """
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def summary_of(error: BaseException) -> str:
    return f"{type(error).__name__}: " + str(error).strip().partition("\n")[0]


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether this error, or one that led to it, says that the memory ran out."""
    if error is None:
        return False
    return (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (isinstance(error, RuntimeError) and any(words in str(error).lower() for words in _NO_MEMORY))
        or is_out_of_memory(error.__context__)
    )


def is_disk_fault(error: BaseException | None) -> bool:
    """Whether this error, or one that led to it, says that a disk is full or failing."""
    if error is None:
        return False
    return (
        isinstance(error, DiskError)
        or (isinstance(error, OSError) and errno.errorcode.get(error.errno or 0) in _DISK_FAULTS)
        # tempfile tries to write in each folder that it knows, and keeps none of the reasons.
        or (isinstance(error, FileNotFoundError) and "No usable temporary directory" in str(error))
        or is_disk_fault(error.__cause__ or error.__context__)
    )


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence to append, which offers the known name nearest to a mistyped one. Empty if none is near."""
    spellings = {other.casefold(): other for other in known}
    nearest = get_close_matches(str(name)[:200].casefold(), spellings, n=1)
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
