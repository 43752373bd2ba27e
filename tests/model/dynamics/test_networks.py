"""Users' own modules in an equation."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from torch import nn

import torchlsdem as lsdem
from tests.support.small import small_fit
from torchlsdem.engine.randomness import seeded
from torchlsdem.model.binding import bind

pytestmark = pytest.mark.filterwarnings("ignore:This fit has not converged")


class Learned(lsdem.Dynamics):
    rate = lsdem.Parameter(dist.LogNormal(0.0, 1.0))

    def __init__(self, in_diffusion):
        super().__init__()
        self.in_diffusion = in_diffusion
        with seeded(0):
            self.net = nn.Sequential(nn.Linear(1, 3), nn.LayerNorm(3), nn.Tanh(), nn.Linear(3, 1))

    def drift(self, x, p, inputs):
        return -p.rate * x + (0 if self.in_diffusion else self.net(x))

    def diffusion(self, x, p, inputs):
        return -nn.functional.softplus(self.net(x)) if self.in_diffusion else 1.0


def test_layer_norm_is_compiled():
    fit = small_fit(lsdem.Model(Learned(False)), compile=True)
    assert fit.run["levels"][0]["engine"] == "vector" and "diffusion" not in set(fit.summary()["parameter"])


def test_a_learned_diffusion_is_judged_by_its_size(tmp_path):
    fit = small_fit(lsdem.Model(Learned(True)), out=tmp_path)
    rows = (fit.labels["parameter"] == "diffusion").to_numpy()
    sizes = fit.diffusion(fit.problem.probes[1]).abs()[..., 0]
    np.testing.assert_allclose(fit.draws[..., rows].reshape(sizes.shape), sizes, rtol=1e-4)
    assert (fit.summary()["parameter"] == "diffusion").sum() == rows.sum() > 1
    torch.testing.assert_close(lsdem.load(tmp_path, Learned(True)).diffusion([0.5]), fit.diffusion([0.5]))


def test_a_run_that_recorded_only_the_drift_keeps_its_labels():
    model, data = lsdem.Model(Learned(True)), small_fit().panel
    (defaults := bind(model, data).defaults()).pop("functions")
    assert "diffusion" not in set(bind(model, data, defaults).labels["parameter"])
