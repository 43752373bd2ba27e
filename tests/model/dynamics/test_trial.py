"""Mistakes in a user's Dynamics are explained before any sampling."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch

from tests.support.problems import panel
from torchlsdem import Dynamics, InputError, Model, Parameter
from torchlsdem.model.binding import bind
from torchlsdem.model.traits import examine
from torchlsdem.paths.schemes import choose_scheme

RIGHT = {
    "rate": Parameter(dist.LogNormal(0.0, 1.0)),
    "volatility": Parameter(dist.HalfNormal(1.0)),
    "drift": lambda self, x, p, inputs: -p.rate * x,
    "diffusion": lambda self, x, p, inputs: p.volatility,
}


def examined(**changes):
    dynamics = type("Mine", (Dynamics,), RIGHT | changes)()
    in_drift = examine(problem := bind(Model(dynamics, factors={"f": ["u"], "g": ["v"]}), panel()))
    choose_scheme(problem, "euler").check_noise()
    return in_drift


def drift(function):
    return {"drift": lambda self, x, p, inputs: function(x, p)}


def diffusion(function):
    return {"diffusion": lambda self, x, p, inputs: function(x, p)}


MISTAKES = {
    "no drift": ({"drift": Dynamics.drift}, "no `drift"),
    "a lost axis": (drift(lambda x, p: -p.rate * x[..., 0]), "Mine.drift.*keep the last axis"),
    "one component for two": (drift(lambda x, p: -p.rate * x[..., :1]), r"Mine.drift gave shape.*\[..., q\]"),
    "stacked on the first axis": (
        drift(lambda x, p: torch.stack([x[0], x[1]]) * p.rate),
        "keep the last axis",
    ),
    "an undeclared matrix": (diffusion(lambda x, p: torch.diag_embed(p.volatility * x)), "noise = 'full'"),
    "a declared matrix that is none": ({"noise": "full"}, r"\[..., q, m\]"),
    "an unknown kind of noise": ({"noise": "general"}, "'diagonal' or 'full'"),
    "not finite": (drift(lambda x, p: p.rate * x.log()), "not finite.*domain = constraints.positive"),
    "a hidden NaN": (drift(lambda x, p: p.rate * torch.where(x > 0, x.sqrt(), 0)), "gradient in the state"),
    "detached": (drift(lambda x, p: -p.rate.detach() * x), "depends on rate, but its gradient is detached"),
    "NumPy": (drift(lambda x, p: p.rate * torch.as_tensor(np.sin(x.numpy()))), "not NumPy"),
    "no noise": (diffusion(lambda x, p: p.volatility * torch.tensor([1.0, 0.0])), "no noise of its own"),
    "one noise for two states": (
        {"noise": "full"} | diffusion(lambda x, p: (p.volatility * x.exp())[..., None]),
        "no noise of its own",
    ),
    "a misspelt parameter": (drift(lambda x, p: -p.rat * x), "no 'rat', only rate, volatility"),
    "an unused parameter": (drift(lambda x, p: -x), "declares rate, but neither"),
    "a name that is taken": ({"loading": RIGHT["rate"]}, "'loading' has a name that the model uses"),
    "a column that is absent": ({"columns": ["dosage"]}, "dosage"),
    "one chain's value for all": (drift(lambda x, p: -p.rate[0] * x), "each state on its own"),
    "mixing across the batch": (drift(lambda x, p: p.rate * (x.mean() - x)), "each state on its own"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_mistakes_are_explained(mistake):
    changes, message = MISTAKES[mistake]
    with pytest.raises(InputError, match=message):
        examined(**changes)


def test_parameters_of_the_drift_alone_are_found():
    assert examined() == {"rate"}
    assert examined(**diffusion(lambda x, p: p.volatility * p.rate.sqrt())) == set()


def test_a_parameter_needs_a_distribution_and_a_known_shape():
    with pytest.raises(InputError, match="needs a Pyro distribution"):
        Parameter(1.0)
    with pytest.raises(InputError, match="shape is 'scalar'"):
        Parameter(dist.Normal(0.0, 1.0), "tensor")
