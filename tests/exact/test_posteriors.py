"""The whole sampler, from its own starts and with its own tuning, against the Kalman likelihood."""

import numpy as np
import pytest

from tests.support.geweke import bound
from tests.support.linear import LINEAR_CASES, STEP, exact_posterior, labels_of, linear_problem
from tests.support.problems import SCHEMES
from tests.support.sampling import run, started
from torchlsdem.sampling.refinement import refined

CHAINS = 128


def errors_against(draws, reference, weights):
    """In standard errors, [feature, label]. Chains are independent, so their spread gives the error."""
    centre = weights @ reference
    spread = np.sqrt(weights @ (reference - centre) ** 2)

    def features(values):
        z = (values - centre) / spread
        return np.stack([z, np.abs(z)], -2)

    by_chain, exact = features(draws).mean(0), features(reference)
    expected = np.tensordot(weights, exact, 1)
    variance = by_chain.var(0, ddof=1) / len(by_chain) + np.tensordot(weights**2, (exact - expected) ** 2, 1)
    assert np.sqrt(variance).max() < 0.06, "too imprecise to show an error of a third of a posterior SD"
    return (by_chain.mean(0) - expected) / np.sqrt(variance)


def check(case, sampler, warmup, draws):
    errors = errors_against(
        run(sampler, warmup, draws), *exact_posterior(case, sampler.scheme.name, sampler.resolution)
    )
    worst = dict(zip(labels_of(sampler.problem), np.abs(errors).max(0).round(1).tolist(), strict=True))
    assert max(worst.values()) < bound(errors.size), worst
    assert not sampler.engine.lacks


def sampler_of(case, device, **settings):
    keys = {"step": STEP, "chains": CHAINS, "device": device, "compile": True}
    return started(linear_problem(case), **keys | settings)


@pytest.mark.parametrize(
    "keys",
    [
        {"step": None},
        {"dtype": "float64", "compile": False},
        {"scheme": "euler"},
        {"step": None, "may_filter": False},
    ],
    ids=["default", "plain torch", "euler", "surrogate"],
)
@pytest.mark.parametrize("case", LINEAR_CASES)
def test_the_default_method(case, keys, device):
    check(case, sampler_of(case, device, **keys), 40, 25)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("case", LINEAR_CASES)
def test_the_papers_method(case, scheme, device):
    check(case, sampler_of(case, device, method="paper", scheme=scheme), 60, 120)


@pytest.mark.parametrize(("method", "draws"), [("auto", 25), ("paper", 80)])
def test_the_second_resolution(method, draws, device):
    sampler = sampler_of("one_factor", device, method=method, scheme="euler", resolutions=2)
    run(sampler, 40, draws * (method == "paper") + 1)
    check("one_factor", refined(sampler), 15, draws)
