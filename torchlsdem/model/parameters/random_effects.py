"""Normal random effects: which entries of which parameters vary by subject, and their population."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pyro.distributions as dist
import torch

from torchlsdem.errors import InputError
from torchlsdem.model.parameters.coefficients import INTERCEPT, BoundParameter, Declaration
from torchlsdem.model.parameters.terms import terms_named

CORRELATION = "correlation"


@dataclass(frozen=True)
class Effect:
    parameter: str
    entry: int
    index: str
    slope: int | None = None  # the term of the formula that it multiplies, if any

    @property
    def label(self) -> str:
        return f"{self.parameter}[{self.index}]" if self.index else self.parameter


def declare_effects(parameter: BoundParameter, terms: Sequence[str]) -> tuple[list[Effect], Declaration]:
    """A parameter's effects and their SDs. Fixed entries stay fixed, unless all are: then their means are."""
    name, slopes = parameter.name, _slopes(parameter, terms)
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
    effects, widths = [], []
    for slope, entry in product(slopes, entries):
        term, spread = ("", 1.0) if slope is None else (parameter.terms[slope], parameter.spreads[slope])
        effects.append(Effect(name, entry, ":".join(filter(None, (labels[entry], term))), slope))
        widths.append(parameter.widths[entry] * (1 + parameter.log) / spread)
    # The data often allow an SD of zero, which on the log scale is a long flat tail that chains get lost in.
    prior, names = family(torch.as_tensor(np.array(widths))), [effect.index for effect in effects]
    return effects, Declaration(f"{name}_sd", "population", (len(names),), names, prior, linear=True)


def _slopes(parameter: BoundParameter, terms: Sequence[str]) -> list[int | None]:
    found: list[int | None] = [None] if {"", INTERCEPT} & set(terms) else []
    for term in [term for term in terms if term not in ("", INTERCEPT)]:
        if not (named := terms_named(term, parameter.terms)):
            raise InputError(
                f"`random` has a slope of {parameter.name} on {term!r}, but the terms of its formula are "
                f'{", ".join(parameter.terms)}. Add it, as in formulas = {{ {parameter.name} = "{term}" }}.'
            )
        found += named
    return list(dict.fromkeys(found))
