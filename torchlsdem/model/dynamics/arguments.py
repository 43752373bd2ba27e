"""The arguments of a user's constructor as JSON, so that a saved run can call it again as it was called."""

import json
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch

MOST_NUMBERS = 100_000  # in one array


def as_text(positional: tuple[Any, ...], keywords: Mapping[str, Any]) -> str | None:
    """None if one of them is not data, as a function or a network is not."""
    try:
        return json.dumps(_encoded([list(positional), dict(keywords)]))
    except (TypeError, RuntimeError):  # The latter for a tensor whose numbers cannot be read.
        return None


def from_text(text: str) -> tuple[list[Any], dict[str, Any]]:
    positional, keywords = _decoded(json.loads(text))
    return positional, keywords


def _encoded(value: Any) -> Any:
    """Any table in the result has one key, which names the type."""
    if isinstance(value, torch.Tensor) and value.numel() <= MOST_NUMBERS:
        return {"tensor": [value.tolist(), str(value.dtype).removeprefix("torch.")]}
    if (
        isinstance(value, np.ndarray | np.generic)
        and value.size <= MOST_NUMBERS
        and value.dtype.kind in "biuf"
    ):
        return {"array": [value.tolist(), value.dtype.name]}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, PurePath):
        return {"path": str(value)}
    if type(value) is list:
        return [_encoded(each) for each in value]
    if type(value) in (tuple, dict):
        return {type(value).__name__: _encoded(list(value.items() if type(value) is dict else value))}
    raise TypeError(type(value))


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "tensor":
        return torch.tensor(content[0], dtype=getattr(torch, content[1]))
    if kind == "array":
        return np.array(content[0], np.dtype(content[1]))[()]
    return {"path": Path, "tuple": tuple, "dict": dict}[kind](_decoded(content))
