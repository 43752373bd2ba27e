"""A variance that is fixed at 0 either fits, or is refused by its name."""

import numpy as np
import pytest

import torchlsdem as lsdem
from tests.support.small import small_fit

TWO = {"position": ["y"], "velocity": []}
SPRING = {"rate": {"position,position": 0, "position,velocity": -1}, "level": {"velocity": 0}}
OSCILLATOR = lsdem.Model("ou", factors=TWO, fixed=SPRING | {"diffusion_var": {"position": 0}})


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
def test_the_oscillator_fits():
    assert np.isfinite(small_fit(OSCILLATOR).draws).all()


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
@pytest.mark.parametrize(
    "fixed", [{"diffusion_var": 0}, {"initial_var": 0}, {"diffusion_var": 0, "initial_var": 0}]
)
@pytest.mark.parametrize("factors", [None, TWO])
def test_the_filter_needs_no_noise_in_the_states(fixed, factors):
    model = lsdem.Model(
        "ou",
        factors=factors,
        fixed=fixed | (SPRING if factors else {}),
        random=["level[position]" if factors else "level"],
    )
    fit = small_fit(model, draws=16)
    tables = [
        fit.paths(),
        fit.forecast(1.0),
        fit.residuals(),
        fit.leave_one_out(draws=30, particles=4),
        fit.paths(data=fit.panel),
    ]
    for table, column in zip(tables, ["mean", "mean", "residual", "elpd", "mean"], strict=True):
        assert np.isfinite(table[column]).all()


@pytest.mark.parametrize(
    "model, keys, message",
    [
        (OSCILLATOR, {"method": "paper"}, r"diffusion_var\[position,position\] fixed at 0.*linearized"),
        (lsdem.Model("ou", fixed={"diffusion_var": 0}, family="student_t"), {}, "diffusion_var fixed at 0"),
        (lsdem.Model("double_well", fixed={"diffusion_var": 0}), {}, "diffusion_var fixed at 0"),
        (
            lsdem.Model("ou", fixed={"initial_var": 0}),
            {"method": "paper"},
            "initial_var cannot be fixed at 0",
        ),
        (
            lsdem.Model("ou", factors=TWO, fixed=SPRING | {"initial_var": {"velocity": 0}}),
            {"scheme": "euler"},
            r"initial_var\[velocity,velocity\] cannot be fixed at 0",
        ),
    ],
)
def test_the_refusal_names_the_entry(model, keys, message):
    with pytest.raises(lsdem.InputError, match=message):
        small_fit(model, **keys)
