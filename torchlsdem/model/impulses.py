"""Impulses: just after a row's readings, the state jumps by `impulse` times the row's dose, meal or event."""

import numpy as np
import pyro.distributions as dist
import torch

from torchlsdem.data import Panel
from torchlsdem.errors import InputError
from torchlsdem.model.dynamics.sde import Scales
from torchlsdem.model.dynamics.usual_priors import VAGUE, around
from torchlsdem.model.measurement import Structure
from torchlsdem.model.parameters.coefficients import SLOPE_DF, Declaration

IMPULSE = "impulse"


def amounts(panel: Panel) -> np.ndarray:
    """[row, column]."""
    return panel.columns[list(panel.impulses)].to_numpy(float)


def declare_impulses(panel: Panel, structure: Structure, scales: Scales, log: bool) -> list[Declaration]:
    """A usual amount moves a state by about its SD. Troughs understate that, so the tails are long."""
    if not panel.impulses:
        return []
    sizes = np.abs(amounts(panel))
    for name in np.array(panel.impulses)[~sizes.any(0)][:1]:
        raise InputError(f"Column {str(name)!r} is 0 or empty in every row. Take it out of `impulses`.")
    unit = scales.spread / torch.tensor(sizes.sum(0) / (sizes > 0).sum(0))[:, None]
    prior = around(unit) if log else dist.StudentT(torch.full_like(unit, SLOPE_DF), 0 * unit, 2.5 * unit)
    labels = [
        f"{name},{factor}".rstrip(",") for name in panel.impulses for factor in structure.vector_labels()
    ]
    return [Declaration(IMPULSE, "impulse", tuple(unit.shape), labels, prior, VAGUE)]
