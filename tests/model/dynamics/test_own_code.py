"""A fit samples the equation that the user wrote, or says why it cannot. All data are simulated."""

import math

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchlsdem as lsdem
from tests.support.small import small_fit
from torchlsdem.model.binding import bind
from torchlsdem.model.traits import Traits

pytestmark = pytest.mark.filterwarnings("ignore:.*(converged|time step):torchlsdem.InputWarning")

ROWS = np.arange(2400)
TABLE = pd.DataFrame({"id": ROWS // 12, "time": ROWS % 12 / 2, "weight": 70 + ROWS // 12 / 50})
TABLE = TABLE.assign(
    y=np.random.default_rng(0).normal(size=len(ROWS)), arm=np.where(ROWS == 1001, 1, ROWS % 2 * 2)
)
DATA = lsdem.read(TABLE, id="id", time="time", indicators=["y"])


def mine(push, **members):
    """`push` is added to a linear drift, times a coefficient whose starting value is 0."""
    usual = {
        "columns": ["weight", "arm"],
        "rate": lsdem.Parameter(dist.LogNormal(0.0, 1.0)),
        "effect": lsdem.Parameter(dist.Normal(0.0, 1.0)),
        "drift": lambda self, x, p, inputs: p.effect * push(x, p, inputs) - p.rate * x,
        "diffusion": lambda self, x, p, inputs: 0.5,
    }
    return type("Mine", (lsdem.Dynamics,), usual | members)()


MIXING = {
    "a centred column": lambda x, p, inputs: inputs.weight - inputs.weight.mean(),
    "a standardized column": lambda x, p, inputs: (
        (inputs.weight - inputs.weight.mean()) / inputs.weight.std()
    ),
    "centred along lanes": lambda x, p, inputs: inputs.weight - inputs.weight.mean(-2, keepdim=True),
    "a share of the longest time": lambda x, p, inputs: inputs.t / inputs.t.max(),
    "the first time": lambda x, p, inputs: inputs.t - inputs.t.flatten()[0],
    "a running sum": lambda x, p, inputs: inputs.t.cumsum(-3),
    "if any is late": lambda x, p, inputs: 1.0 if (inputs.t > 3).any() else 0.0,
    "if any is in a rare arm": lambda x, p, inputs: 1.0 if (inputs.arm == 1).any() else 0.0,
    "if any is far out": lambda x, p, inputs: 2.0 if (x > 50).any() else 1.0,
    "the size of the batch": lambda x, p, inputs: 1 / x.numel() * 1e3,
}


@pytest.mark.parametrize("push", MIXING)
@pytest.mark.parametrize("compile", ["auto", False])
def test_a_node_that_depends_on_others_is_refused(push, compile):
    with pytest.raises(lsdem.InputError, match="Mine.drift must treat each state on its own"):
        small_fit(lsdem.Model(mine(MIXING[push])), TABLE, compile=compile)


def test_so_is_such_a_diffusion_and_such_a_simulation():
    scaled = mine(lambda *_: 1.0, diffusion=lambda self, x, p, inputs: inputs.weight / inputs.weight.max())
    with pytest.raises(lsdem.InputError, match="Mine.diffusion must treat each state on its own"):
        lsdem.simulate(lsdem.Model(scaled), DATA)


def test_so_is_a_mean_that_is_kept_from_the_first_call():
    def drift(self, x, p, inputs):
        centre = vars(self).setdefault("centre", inputs.weight.mean())
        return p.effect * (inputs.weight - centre) - p.rate * x

    with pytest.raises(lsdem.InputError, match="Mine.drift must treat each state on its own"):
        small_fit(lsdem.Model(mine(None, drift=drift)), TABLE)


def test_a_random_drift_is_called_that():
    with pytest.raises(lsdem.InputError, match="Mine.drift is random"):
        small_fit(lsdem.Model(mine(lambda x, *_: torch.randn_like(x))), TABLE)


def through_data(x, p, inputs):
    push = 1 - x
    push.data.clamp_(-0.2, 0.2)
    return push


def far_out(x, p, inputs):
    push = 1 - x
    push.detach().clamp_(-300, 300)
    return push


def guarded(x, p, inputs):
    try:
        return torch.as_tensor(np.interp(inputs.t.numpy(), [2, 3, 4], [0, 5, 0]), dtype=x.dtype)
    except Exception:
        return 0.0


def by_type(x, p, inputs):
    return x.sin() if type(x) is torch.Tensor else 1.0


@pytest.mark.parametrize("push", [through_data, far_out, guarded, by_type])
def test_what_the_engine_would_miscompile_runs_as_written(push):
    model, table = lsdem.Model(mine(push)), TABLE[:48]
    with pytest.warns(lsdem.InputWarning, match="Compiled, Mine.drift gives other values"):
        fit = small_fit(model, table, compile="auto")
    assert fit.run["levels"][0]["engine"] == "torch" and not fit.exact
    assert np.array_equal(fit.draws, small_fit(model, table, compile=False).draws)


def test_a_simulation_follows_the_drift_as_written():
    written, plain = (mine(push) for push in (through_data, lambda x, *_: (1 - x).clamp(-0.2, 0.2)))
    tables = [lsdem.simulate(lsdem.Model(each), DATA, {"effect": 3}, step=0.25) for each in (written, plain)]
    assert np.allclose(tables[0]["y"], tables[1]["y"])


def test_a_drift_that_changes_under_differentiation_is_refused():
    def push(x, p, inputs):
        try:
            return torch.as_tensor(np.sin(x.numpy()))
        except RuntimeError:
            return 0.0

    with pytest.raises(lsdem.InputError, match="other values while its gradient is taken"):
        small_fit(lsdem.Model(mine(push)), TABLE)


def test_a_prior_of_the_users_own_is_checked_too():
    class Huber(dist.Normal):
        def log_prob(self, value):
            slope = value.clone()
            slope.data.clamp_(-0.1, 0.1)
            return -slope * (value - slope / 2)

    problem = bind(lsdem.Model("ou", priors={"level": Huber(0.0, 1.0)}), DATA)
    assert Traits.of(problem).mistraced == "a prior's log_prob"


SOUND = {
    "elementary functions": lambda x, p, inputs: x.tanh() + x.exp().log1p() + x.erf() + x.abs().lgamma(),
    "cycles": lambda x, p, inputs: (2 * math.pi * inputs.t / 3).sin() + inputs.t % 0.5 + x.atan2(p.rate),
    "branches": lambda x, p, inputs: torch.where(inputs.arm == 1, x.sign(), (inputs.t > 3) * x.floor()),
    "float32 inside": lambda x, p, inputs: torch.nn.functional.softplus(x.float()).to(x.dtype),
    "a shortcut that changes nothing": lambda x, p, inputs: inputs.arm if inputs.arm.any() else 0.0,
    "a check of its own": lambda x, p, inputs: 1 / int((x.abs() < 100).all()),
}


@pytest.mark.parametrize("push", SOUND)
def test_sound_code_passes(push):
    fit = small_fit(lsdem.Model(mine(SOUND[push])), TABLE[:48])
    assert not fit.scheme.traits.mistraced


def test_a_stationary_law_follows_the_sampled_weights():
    class Weighted(lsdem.Dynamics):
        def __init__(self):
            super().__init__()
            self.level = torch.nn.Parameter(torch.zeros(1))

        def drift(self, x, p, inputs):
            return self.level - x

        def diffusion(self, x, p, inputs):
            return 1.0

        def stationary(self, p):
            return self.level, self.level.new_full((1, 1), 0.5)

    # The second readings come too soon to tell of the level, so only the first state can.
    table = pd.DataFrame({"id": np.repeat(range(50), 2), "time": np.tile([0, 1e-3], 50), "y": 2.0})
    table["y"] += np.random.default_rng(0).normal(0, 0.7, 50).repeat(2)
    model = lsdem.Model(Weighted(), initial="stationary", fixed={"noise_var": 0.01})
    fit = small_fit(model, table, compile="auto", warmup=60, draws=60, chains=4)
    assert fit.posterior["level"].mean() == pytest.approx(table["y"].mean() * 100 / 101, abs=0.05)
