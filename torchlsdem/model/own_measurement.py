"""Readings that are any function of the state, in place of the factor model."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchlsdem.errors import InputError
from torchlsdem.model.dynamics.sde import Named, Part

PREFIX = "measurement."  # of the names of its weights


class Measurement(Part):
    """What the indicators read. Subclasses declare `Parameter`s, may hold modules, and write `mean`.

    A `Parameter` may also have the shape "indicator", [..., p]. The readings are not standardized by default.
    """

    # Whether it and the dynamics fix the states' origin, scale and axes. By default they are taken to, unless
    # it has weights to learn and the dynamics has some too, or is `scale_free`.
    identifies_states: bool | None = None

    def mean(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        """Each indicator's m, as [..., p]: its mean, or for some families the log or the logit of that."""
        raise NotImplementedError("it has no `mean(self, x, p, inputs)` method")


def make_measurement(given: Any) -> Measurement | None:
    """From an instance, a class, or a table with the class as `name` and the constructor's keys."""
    if given is None or isinstance(given, Measurement):
        return given
    arguments = dict(given) if isinstance(given, Mapping) else {"name": given}
    if not (inspect.isclass(kind := arguments.pop("name", None)) and issubclass(kind, Measurement)):
        raise InputError(f"`measurement` is a subclass of Measurement, or an instance of one, not {given!r}.")
    try:
        return kind(**arguments)
    except TypeError as error:
        raise InputError(f"The keys of `measurement` do not suit {kind.__name__}: {error}.") from error
