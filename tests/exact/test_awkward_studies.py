"""Studies that trouble samplers: they fit, or are refused at once with advice."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.support.linear import labels_of, readings
from tests.support.problems import panel, table
from tests.support.sampling import run, started
from torchlsdem import DualOU, InputError, InputWarning, Model
from torchlsdem.diagnostics.convergence import MAX_STIFFNESS
from torchlsdem.sampling.refinement import refined


def test_row_order_changes_no_draw_and_the_global_generator_is_untouched():
    model, before = Model("ou", formulas={"level": "dose"}), torch.get_rng_state()
    first, second = (run(started((model, panel(frame))), 4, 3) for frame in (table(), table().iloc[::-1]))
    assert np.array_equal(first, second)
    assert not np.array_equal(first[:, 0], first[:, 1])
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(
    "times",
    [
        {"a": [0, 0.3, 0.1 + 0.2, 0.3, 1], "b": [4]},
        {"a": [0, 1, 2, 3.5]},
        {"a": [0], "b": [1], "c": [2], "d": [0]},
    ],
    ids=["repeated times and one reading", "one subject", "no gap at all"],
)
def test_small_studies_fit_at_two_resolutions(times, method):
    sampler = started((Model("ou"), panel(table(times))), method=method, resolutions=2)
    run(sampler, 30, 2)  # So few readings make a funnel, in which an untuned step is mostly rejected.
    finer = refined(sampler)
    draws = run(finer, 10, 10)
    assert np.isfinite(draws).all() and finer.log_density().isfinite().all()
    assert (draws.std(0) > 0).all()
    assert isinstance(finer.advice(), list)


@pytest.mark.parametrize("standardize", [True, False])
def test_other_units_give_the_same_draws_in_those_units(standardize):
    """Default priors, starts and tuning all scale with the data, so even the random walk is the same."""
    frame, minutes, size = readings(), 60.0, 100.0
    other = frame.assign(
        time=1.7e9 / 2**20 + frame["time"] * minutes, u=frame["u"] * size, v=frame["v"] * size
    )
    samplers = [
        started((Model("ou"), panel(f, standardize=standardize)), dtype="float64") for f in (frame, other)
    ]
    first, second = (run(sampler, 6, 2) for sampler in samplers)
    size = 1.0 if standardize else size
    units = {"rate": 1 / minutes, "diffusion_var": size**2 / minutes, "loading": 1}
    names = [label.split()[0] for label in labels_of(samplers[0].problem)]
    factors = [units.get(name, size**2 if name.endswith("_var") else size) for name in names]
    np.testing.assert_allclose(second / factors, first, rtol=1e-3, atol=1e-4)


def test_without_nights_their_parameters_follow_the_prior():
    model = Model(DualOU("awake"), priors={"night_level": "Normal(-3, 0.5)"})
    with pytest.warns(InputWarning, match="only their prior"):
        sampler = started((model, panel(table().assign(awake=1))), chains=100)
    levels = run(sampler, 30, 1)[0, :, labels_of(sampler.problem).index("night_level")]
    assert abs(levels.mean() + 3) < 4 * 0.5 / 10
    assert abs(levels.std() - 0.5) < 4 * 0.5 / 200**0.5


@pytest.mark.parametrize("scheme", ["linearized", "euler"])
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_cubic_drift_with_a_long_step_gives_advice_and_no_nan(method, scheme):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": "a", "time": np.arange(30.0), "u": np.repeat([1, -1, 1], 10) + 0.3 * rng.normal(size=30)}
    )
    model = Model("double_well", priors={"rate": "LogNormal(1.5, 0.1)"})
    sampler = started((model, panel(frame, "u")), step=0.5, method=method, scheme=scheme)
    assert np.isfinite(run(sampler, 15, 5)).all() and sampler.log_density().isfinite().all()
    assert all(rate.isfinite() for rate in sampler.sweep(0).values())
    assert sampler.stiffness() > 2 * MAX_STIFFNESS
    assert ["Set step = " in text for text in sampler.advice()] == [True] * (scheme == "euler")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step": 1e-9}, "steps, and the limit is.*longer `step`"),
        ({"step": 1e-5, "max_memory": 0.01}, "needs about.*GiB.*`max_memory`"),
        ({"step": 1e-3, "resolutions": 10, "max_memory": 0.1}, "Resolution 10.*fewer `resolutions`"),
    ],
)
def test_limits_are_refused_before_sampling(settings, message):
    with pytest.raises(InputError, match=message):
        started((Model("ou"), panel()), **settings)
