"""A known nonlinear measurement against a lattice filter, for one state and two free parameters."""

import numpy as np
import pytest
from scipy import stats

import torchlsdem as lsdem
from tests.exact.test_families import Case, exact_posterior, readings

BENDS = {"rising": lambda x: x + 0.15 * x**3, "with a minimum": lambda x: 0.4 * (x + 0.8) ** 2}


class Bent(lsdem.Measurement):
    def __init__(self, bend):
        super().__init__()
        self.bend = bend

    def mean(self, x, p, inputs):
        return BENDS[self.bend](x)


def check(name, seed, device):
    bend = BENDS[name]
    case = Case(
        "normal",
        "noise_var",
        lambda variance: lambda y, x: stats.norm.pdf(y, bend(x), variance**0.5),
        lambda x, rng: rng.normal(bend(x), 0.8),
    )
    model = lsdem.Model(
        "ou",
        measurement=Bent(name),
        impulses=["dose"],
        fixed={"level": 0, "diffusion_var": 1, "initial_mean": 0, "initial_var": 1, "impulse": 0.6},
        priors={"rate": f"LogNormal({np.log(0.6)}, 0.4)", "noise_var": "LogNormal(-0.5, 0.4)"},
    )
    data = lsdem.read(table := readings(case), id="id", time="time", indicators=["y"])
    fit = lsdem.fit(model, data, chains=8, seed=seed, device=device, progress=False)
    values, weights, _ = exact_posterior(case, table)
    found, mean = fit.summary().set_index("parameter").loc[["rate", "noise_var"]], weights @ values
    assert fit.converged and fit.run["levels"][0]["engine"] != "torch"
    assert (np.abs(found["mean"] - mean) < 4 * found["mcse"]).all()
    np.testing.assert_allclose(found["sd"], np.sqrt(weights @ (values - mean) ** 2), rtol=0.1)
    return ((found["mean"] - mean) / found["sd"]).round(3).tolist(), fit.draws.shape[1]


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
@pytest.mark.parametrize("name", BENDS)
def test_the_posterior_is_the_lattice_filters(name, device):
    check(name, 0, device)
