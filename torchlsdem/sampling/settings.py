"""The keys of a study file's [sampler] table, checked. Importing this module does not import torch."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal

from torchlsdem.errors import InputError, suggestion

OF_TRAINING = (
    "scheme",
    "step",
    "seed",
    "device",
    "dtype",
    "compile",
    "threads",
    "max_memory",
)  # that it takes too


@dataclass(frozen=True)
class Settings:
    """How to sample. `None` and "auto" leave the choice to the scheduler or the sampler."""

    method: Literal["auto", "paper"] = "auto"
    step: str | float | None = None
    resolutions: int | Literal["auto"] = "auto"
    max_resolutions: int = 5
    chains: int = 4
    warmup: int | None = None
    draws: int | tuple[int, ...] | None = None
    seed: int = 0
    device: str = "auto"
    dtype: Literal["float32", "float64"] = "float32"
    compile: bool | Literal["auto"] = "auto"
    alpha: float | None = None
    cross_probability: float = 0.3
    cross_alpha: float = 0.0
    pool_memory: float = 1.0  # GiB
    max_memory: float | None = None  # GiB
    scheme: Literal["linearized", "euler"] = None  # type: ignore[assignment]  # by default, the method's own
    threads: int | None = None
    sampled: Literal["all", "last_layer"] = "all"  # of a network's weights

    def __post_init__(self) -> None:
        if self.scheme is None:
            object.__setattr__(self, "scheme", "euler" if self.method == "paper" else "linearized")
        for key, (is_valid, expected) in _RULES.items():
            value = _plain(getattr(self, key))
            if not is_valid(value):
                raise InputError(f"The sampler setting `{key}` is {value!r}. It must be {expected}.")
            object.__setattr__(self, key, value)
        if isinstance(self.draws, tuple):
            if self.resolutions == "auto":
                object.__setattr__(self, "resolutions", len(self.draws))
            elif self.resolutions != len(self.draws):
                raise InputError(
                    f"`draws` lists {len(self.draws)} numbers but `resolutions` is {self.resolutions}. "
                    "Give one number for each resolution, or a single number for all."
                )

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> "Settings":
        """Like the constructor, but an unknown key is the user's mistake and gets a suggestion."""
        known = [field.name for field in fields(cls)]
        for key in keys:
            if key not in known:
                hint = suggestion(key, known) or f" The settings are {', '.join(known)}."
                raise InputError(f"`{key}` is not a sampler setting.{hint}")
        return cls(**keys)

    def describe(self) -> dict[str, Any]:
        """Plain values that survive JSON, from which `from_keys` rebuilds these settings."""
        return {
            key: list(value) if isinstance(value, tuple) else value for key, value in asdict(self).items()
        }

    @property
    def last_resolution(self) -> int:
        """The finest resolution that the run may reach."""
        return self.max_resolutions if self.resolutions == "auto" else self.resolutions


@dataclass(frozen=True, repr=False)
class _Default:
    value: Any

    def __repr__(self) -> str:
        return repr(self.value)


def default(value: Any) -> Any:
    """For a signature: it shows as `value`, but tells a setting that was left out from one that was given."""
    return _Default(value)


def given_settings(arguments: Mapping[str, Any]) -> dict[str, Any]:
    names = [field.name for field in fields(Settings)]
    return {name: arguments[name] for name in names if not isinstance(arguments[name], _Default)}


def _plain(value: Any) -> Any:
    """Python's own spelling of a NumPy number, a list, a torch.device or a torch.dtype."""
    if type(value).__module__ == "torch":
        return str(value).removeprefix("torch.")
    if hasattr(value, "tolist"):
        value = value.tolist()
    return tuple(_plain(item) for item in value) if isinstance(value, list | tuple) else value


def _is_count(value: Any, least: int = 1) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _is_amount(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf


def _is_positive(value: Any) -> bool:
    return _is_amount(value) and value > 0


def _is_draws(value: Any) -> bool:
    if isinstance(value, tuple):
        return len(value) > 0 and all(_is_count(item) for item in value)
    return value is None or _is_count(value)


_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "method": (lambda value: value in ("auto", "paper"), '"auto" or "paper"'),
    "scheme": (lambda value: value in ("linearized", "euler"), '"linearized" or "euler"'),
    "sampled": (lambda value: value in ("all", "last_layer"), '"all" or "last_layer"'),
    "threads": (lambda value: value is None or _is_count(value), "a whole number, 1 or more"),
    "step": (
        lambda value: value is None or isinstance(value, str) or _is_positive(value),
        'a duration such as "5min", or a positive number in model time',
    ),
    "resolutions": (lambda value: value == "auto" or _is_count(value), '"auto" or a whole number, 1 or more'),
    "max_resolutions": (lambda value: _is_count(value, 2), "a whole number, 2 or more"),
    "chains": (_is_count, "a whole number, 1 or more"),
    "warmup": (lambda value: value is None or _is_count(value, 0), "a whole number, 0 or more"),
    "draws": (_is_draws, "a whole number, 1 or more, or a list with one such number for each resolution"),
    "seed": (lambda value: _is_count(value, 0) and value < 2**63, "a whole number from 0 to 2^63 - 1"),
    "device": (
        lambda value: isinstance(value, str) and bool(re.fullmatch(r"auto|cpu|meta|cuda(:\d+)?", value)),
        '"auto", "cpu", "cuda", or a numbered GPU such as "cuda:1"',
    ),
    "dtype": (lambda value: value in ("float32", "float64"), '"float32" or "float64"'),
    "compile": (lambda value: value == "auto" or isinstance(value, bool), '"auto", true or false'),
    "alpha": (lambda value: value is None or _is_amount(value), "a number, 0 or more"),
    "cross_probability": (lambda value: _is_amount(value) and value <= 1, "a number from 0 to 1"),
    "cross_alpha": (_is_amount, "a number, 0 or more"),
    "pool_memory": (_is_positive, "a positive number of GiB"),
    "max_memory": (lambda value: value is None or _is_positive(value), "a positive number of GiB"),
}
