"""Estimated nights must reach all of their posterior, which Geweke's test cannot show.

With the same dynamics by day and by night, the data say nothing, and the posterior is the prior.
"""

import numpy as np
import pytest

from tests.support.problems import nights
from tests.support.sampling import run, started
from torchlsdem.model.binding import bind
from torchlsdem.sampling import plan

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
CHAINS = 400
SAME = {f"{part}_{name}": 1.0 for part in ("day", "night") for name in ("rate", "level", "power")}


@pytest.mark.parametrize(("spread", "width"), [(1.0, 1.5), (0.05, 1.5), (2.0, 7.0)])
def test_the_population_reaches_all_of_its_prior(spread, width, monkeypatch):
    """The widest prior puts a tenth of the nights more than half a day from the usual time."""
    model, data = nights(
        fixed=SAME | {"night_start_sd": spread}, priors={"night_start": f"Normal(9, {width})"}
    )
    for name in SAME:
        del model.priors[name]

    def of_starts(request):
        return {name: build for name, build in plan.estimated_nights(request).items() if "starts" in name}

    monkeypatch.setattr(plan, "PARTS", [of_starts])
    sampler = started((model, data), step=0.5, chains=CHAINS)
    run(sampler, 40, 210)
    starts = sampler.draw()[:, list(sampler.problem.labels["parameter"]).index("night_start")].numpy()
    assert abs(starts.mean() - 9) < 4 * width / CHAINS**0.5
    assert abs(np.log(starts.std() / width)) < 4 / (2 * CHAINS) ** 0.5
    assert ((sampler.state.latent[..., 0] - 9).abs() > 12).any() == (width > 5)


@pytest.mark.parametrize(
    ("given", "usual"),
    [
        ({}, (23, 31)),
        ({"priors": {"night_start": "Normal(9, 1)", "night_end": "Normal(16, 1)"}}, (9, 16)),
        ({"priors": {"night_start": "Normal(25, 1)", "night_end": "Normal(9, 1)"}}, (25, 33)),
        ({"priors": {"night_start": "Normal(1, 1)"}}, (1, 9)),
        ({"fixed": {"night_end": 5}}, (21, 29)),
    ],
)
def test_days_are_cut_opposite_the_night_that_the_user_expects(given, usual):
    problem = bind(*nights(**given))
    assert problem.input.usual == pytest.approx(usual, abs=0.1)
    sampler = started(problem, step=0.5, chains=50)
    assert sampler.state.latent.mean((0, 1, 2)).tolist() == pytest.approx(usual, abs=0.5)
