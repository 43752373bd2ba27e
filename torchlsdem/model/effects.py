"""Normal random effects: which entries of which parameters vary by subject, and their population."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyro.distributions as dist
import torch

from torchlsdem.errors import InputError
from torchlsdem.model.blocks import Block, Declaration

CORRELATION = "correlation"


@dataclass(frozen=True)
class Effect:
    parameter: str
    entry: int
    index: str

    @property
    def label(self) -> str:
        return f"{self.parameter}[{self.index}]" if self.index else self.parameter


def declare_effects(name: str, blocks: Mapping[str, Block]) -> tuple[list[Effect], Declaration]:
    """A parameter's effects and their SDs. Fixed entries stay fixed, unless all are: then their means are."""
    block = blocks[name]
    if block.bounded:
        raise InputError(
            f"A normal random effect could push {name} out of its range, {block.lower:g} to {block.upper:g}. "
            f'A positive parameter can be random on the log scale: add log = ["{name}"].'
        )
    labels = block.declaration.entries
    entries = sorted({coefficient.entry for coefficient in block.coefficients})
    if not entries or name == "intercept":
        held = {*block.declaration.absent, *block.declaration.preset}
        entries = [entry for entry, label in enumerate(labels) if label not in held]
    if not entries:
        raise InputError(f"{name} has no free entry that could be random. Take it out of `random`.")
    family = dist.HalfCauchy if isinstance(block.declaration.prior, dist.StudentT) else dist.HalfNormal
    prior = family(torch.as_tensor(np.asarray(block.widths)[entries]) * (1 + block.log))
    # The data often allow an SD of zero, which on the log scale is a long flat tail that chains get lost in.
    names = [labels[entry] for entry in entries]
    spread = Declaration(f"{name}_sd", "population", (len(entries),), names, prior, linear=True)
    return [Effect(name, entry, labels[entry]) for entry in entries], spread
