"""The built-in dynamics by name, as a study file or a saved run gives them."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torchlsdem.errors import InputError, unknown
from torchlsdem.model.dynamics.sde import Dynamics

BUILT_IN: dict[str, type[Dynamics]] = {}
Kind = TypeVar("Kind", bound=type[Dynamics])


def built_in(name: str) -> Callable[[Kind], Kind]:
    def register(kind: Kind) -> Kind:
        BUILT_IN[name] = kind
        return kind

    return register


def own_part(dynamics: Dynamics) -> Dynamics | None:
    """The dynamics if its code is the user's, or else such a one that it is built on."""
    parts = (part for part in dynamics.modules() if isinstance(part, Dynamics))
    return next((part for part in parts if not _is_built_in(part)), None)


def _is_built_in(dynamics: Dynamics) -> bool:
    """An instance may have had a method replaced."""
    return type(dynamics) in BUILT_IN.values() and not any(map(inspect.isroutine, vars(dynamics).values()))


def make_dynamics(given: Any) -> Dynamics:
    """From an instance, a class, a built-in's name, or a table with `name` and the constructor's keys."""
    if isinstance(given, Dynamics):
        return given
    arguments = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = arguments.pop("name", None)
    if isinstance(name, str) and name not in BUILT_IN:
        raise unknown("dynamics", name, BUILT_IN)
    kind = BUILT_IN[name] if isinstance(name, str) else name
    if not (isinstance(kind, type) and issubclass(kind, Dynamics)):
        raise InputError(f"`dynamics` is a Dynamics or one of {', '.join(BUILT_IN)}, not {given!r}.")
    try:
        return kind(**arguments)
    except TypeError as error:
        raise InputError(f"The keys of `dynamics` do not suit {kind.__name__}: {error}.") from error
