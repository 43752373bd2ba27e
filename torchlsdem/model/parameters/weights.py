"""The weights of modules inside a Dynamics or a Measurement, which are sampled like any other parameter."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchlsdem.errors import InputError
from torchlsdem.model.dynamics.sde import Part, bounds_of
from torchlsdem.model.parameters.coefficients import Source

MOST_IN_LAST_LAYER = 200  # weights that the sampler lets follow the others


@dataclass(frozen=True)
class Weight:
    name: str  # as in `named_parameters`, such as "net.0.weight"
    start: Tensor
    prior: Distribution  # of each of its numbers
    source: Source  # of `prior`


def enclosing(name: str) -> list[str]:
    """The keys of `priors` that reach a weight, nearest first: its own name, then its modules'."""
    parts = name.split(".")
    return [".".join(parts[:length]) for length in range(len(parts), 0, -1)]


def hold(part: Part, held: Mapping[str, Tensor], prefix: str = "") -> None:
    """Sets these weights of the fit's own copy, and freezes them."""
    for name, tensor in part.named_parameters():
        if (value := held.get(prefix + name)) is not None and value.shape == tensor.shape:
            tensor.requires_grad_(False).data = value.to(torch.float64, copy=True)


def find_weights(part: Part, priors: Mapping[str, Any], prefix: str = "") -> list[Weight]:
    """By default a weight has variance 1 / fan-in and a bias 1, which keeps each layer's output near 1."""
    weights = []
    for name, tensor in part.named_parameters(prefix.rstrip(".")):
        if not tensor.requires_grad:
            continue
        default = dist.Normal(0.0, 1 / math.sqrt(math.prod(tensor.shape[1:])))
        prior = next((priors[key] for key in enclosing(name) if key in priors), default)
        is_scalar = isinstance(prior, Distribution) and not prior.batch_shape and not prior.event_shape
        if not is_scalar or any(end.isfinite() for end in bounds_of(prior.support)):
            raise InputError(
                f"The prior of the weights {name} must be one distribution on the whole real line."
            )
        source: Source = "default" if prior is default else "model"
        weights.append(Weight(name, tensor.detach().cpu().double(), prior, source))
    return weights
