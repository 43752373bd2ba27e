"""A whole fit with many short chains, on default settings, against the Kalman likelihood."""

import numpy as np
import pytest

import torchlsdem as lsdem
from tests.exact.test_posteriors import errors_against
from tests.support.geweke import bound
from tests.support.linear import LINEAR_CASES, exact_posterior, linear_problem
from tests.support.sampling import started
from torchlsdem.runs.checkpoint import read_checkpoint
from torchlsdem.sampling.scheduler import Scheduler
from torchlsdem.sampling.snapshots import restored


def fitted(case, **keys):
    data = linear_problem(case).panel
    return lsdem.fit(LINEAR_CASES[case].model(), data, **{"progress": False, "device": "cpu"} | keys)


@pytest.mark.parametrize(("case", "chains"), [("one_factor", 1024), ("two_factors", 64)])
def test_few_draws_give_the_exact_posterior(case, chains):
    fit = fitted(case, chains=chains)
    errors = errors_against(fit.draws.swapaxes(0, 1), *exact_posterior(case, "linearized", 1))
    assert fit.converged and fit.draws.shape[1] <= 64 and np.abs(errors).max() < bound(errors.size)


def test_the_members_of_a_superchain_share_a_start():
    theta = started(linear_problem("one_factor"), chains=70).state.theta
    assert (theta[8:] == theta[:-8]).all() and len(theta.unique(dim=0)) == 8


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
def test_a_saved_run_is_judged_as_it_began(tmp_path):
    fit = fitted("one_factor", chains=64, warmup=30, draws=16, out=tmp_path)
    assert "nested R-hat" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert lsdem.load(tmp_path).summary().equals(fit.summary())
    state = read_checkpoint(tmp_path)["state"]
    del state["levels"][0]["superchains"]  # as in an older format
    sampler = started(linear_problem("one_factor"), chains=64)
    older = Scheduler(restored(sampler.target.node_model, sampler.settings, state["sampler"]), state)
    assert (
        not older.stopping.is_nested
        and (older.samples[0].statistics()["r_hat"] != fit.summary()["r_hat"]).all()
    )
