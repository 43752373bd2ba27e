"""Working with users' Pyro distributions: splitting, merging, moving and drawing from them."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, distributions
from torch.distributions import Distribution

from torchlsdem.engine.randomness import seeded
from torchlsdem.errors import InputError

# Families whose constructor takes exactly the arguments listed in `arg_constraints`.
PLAIN = [
    "Normal",
    "LogNormal",
    "HalfNormal",
    "HalfCauchy",
    "Cauchy",
    "StudentT",
    "Laplace",
    "Gamma",
    "InverseGamma",
    "Exponential",
    "Beta",
    "Uniform",
]


def _arguments(prior: Distribution) -> dict[str, Tensor] | None:
    name = type(prior).__name__
    if name in PLAIN and type(prior) in (getattr(dist, name), getattr(distributions, name)):
        return {key: getattr(prior, key).double() for key in prior.arg_constraints}
    return None


def entries_of(prior: Distribution, shape: tuple[int, ...], name: str) -> list[Distribution]:
    """A scalar distribution for each entry of a parameter."""
    while isinstance(prior, distributions.Independent):
        prior = prior.base_dist
    if prior.event_shape or getattr(prior.support, "is_discrete", False):
        raise InputError(f"The prior of {name} must be a continuous distribution of one number at a time.")
    if not prior.batch_shape:
        return [prior] * math.prod(shape)
    arguments = _arguments(prior)
    try:
        flat = {key: value.broadcast_to(shape).flatten() for key, value in (arguments or {}).items()}
    except RuntimeError:
        flat = {}
    if not flat:
        raise InputError(
            f"The prior of {name} has shape {list(prior.batch_shape)}, which cannot be split over the "
            f"parameter's shape, {list(shape)}. Give one scalar distribution, or a table of them by entry."
        )
    family: Any = type(prior)
    return [family(**{key: value[i] for key, value in flat.items()}) for i in range(math.prod(shape))]


def on_log_scale(prior: Distribution) -> Distribution:
    if isinstance(prior, distributions.LogNormal):
        return dist.Normal(prior.loc, prior.scale)
    return dist.TransformedDistribution(prior, [distributions.ExpTransform().inv])


def quantiles(prior: Distribution, lower: float = -math.inf, upper: float = math.inf) -> list[float]:
    """Roughly the median and one SD to each side, within a range. Few families have an inverse CDF."""
    with seeded(0):
        draws = prior.sample(torch.Size([2001])).double()
    draws = draws[(draws > lower) & (draws < upper)]
    if len(draws) < 3:
        raise InputError(f"The prior {prior} has almost no mass between {lower:g} and {upper:g}.")
    return draws.quantile(draws.new_tensor([0.16, 0.5, 0.84])).tolist()


def merge(priors: Sequence[Distribution], device: torch.device) -> list[tuple[Distribution, Tensor]]:
    """Scalar priors as a few batched ones, each with the positions that it covers."""
    groups: dict[Any, list[int]] = {}
    for position, prior in enumerate(priors):
        groups.setdefault(type(prior).__name__ if _arguments(prior) else id(prior), []).append(position)
    merged = []
    for positions in groups.values():
        prior, each = priors[positions[0]], [_arguments(priors[position]) or {} for position in positions]
        if each[0]:
            family: Any = type(prior)
            prior = family(**{key: torch.stack([one[key] for one in each]) for key in each[0]})
        merged.append((_moved(prior, device), torch.tensor(positions, device=device)))
    return merged


def _moved(value: Any, device: torch.device) -> Any:
    """A copy on the device, in float64, that does not validate: validation reads values back and raises."""
    if isinstance(value, Tensor):
        return value.detach().to(device, torch.float64 if value.is_floating_point() else None)
    if isinstance(value, list):
        return [_moved(entry, device) for entry in value]
    if not isinstance(value, Distribution | distributions.Transform):
        return value
    clone = copy.copy(value)
    if isinstance(clone, distributions.Transform) and type(clone).__name__ != "_InverseTransform":
        clone._inv = None  # its cached inverse, which points back at it
    vars(clone).update({key: _moved(entry, device) for key, entry in vars(clone).items()})
    if isinstance(clone, Distribution):
        clone._validate_args = False
    return clone
