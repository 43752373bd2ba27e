"""Normal random effects: which entries of which parameters vary by subject, and their population."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyro.distributions as dist
import torch

from torchlsdem.errors import InputError
from torchlsdem.model.parameters.coefficients import BoundParameter, Declaration

CORRELATION = "correlation"


@dataclass(frozen=True)
class Effect:
    parameter: str
    entry: int
    index: str

    @property
    def label(self) -> str:
        return f"{self.parameter}[{self.index}]" if self.index else self.parameter


def declare_effects(name: str, parameters: Mapping[str, BoundParameter]) -> tuple[list[Effect], Declaration]:
    """A parameter's effects and their SDs. Fixed entries stay fixed, unless all are: then their means are."""
    parameter = parameters[name]
    if parameter.bounded:
        raise InputError(
            f"A normal random effect could push {name} out of its range, {parameter.lower:g} to "
            f"{parameter.upper:g}. A positive parameter can be random on the log scale: "
            f'add log = ["{name}"].'
        )
    labels = parameter.declaration.entries
    entries = sorted({coefficient.entry for coefficient in parameter.coefficients})
    if not entries or name == "intercept":
        held = {*parameter.declaration.absent, *parameter.declaration.preset}
        entries = [entry for entry, label in enumerate(labels) if label not in held]
    if not entries:
        raise InputError(f"{name} has no free entry that could be random. Take it out of `random`.")
    family = dist.HalfCauchy if isinstance(parameter.declaration.prior, dist.StudentT) else dist.HalfNormal
    prior = family(torch.as_tensor(np.asarray(parameter.widths)[entries]) * (1 + parameter.log))
    # The data often allow an SD of zero, which on the log scale is a long flat tail that chains get lost in.
    names = [labels[entry] for entry in entries]
    spread = Declaration(f"{name}_sd", "population", (len(entries),), names, prior, linear=True)
    return [Effect(name, entry, labels[entry]) for entry in entries], spread
