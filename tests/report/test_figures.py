import io

import numpy as np
import pytest

import torchlsdem as lsdem
from tests.support import dipping
from tests.support.dipping import IDS, PRESSURE
from torchlsdem.report.drifts import mean_trajectory

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning", "ignore:Glyph")


@pytest.fixture(scope="module")
def fit():
    return dipping.dual_fit()


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def shaded(axis):
    return [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in axis.patches]


def test_nights_are_shaded_on_the_clock_and_names_are_drawn_as_typed(fit):
    figure = fit.plot_readings([IDS[2], "f"])
    figure.savefig(io.BytesIO(), format="png")  # mathtext would fail on these names
    assert shaded(figure.axes[0]) == [pytest.approx((23, 31))] and shaded(figure.axes[1]) == []
    assert PRESSURE in legend(figure) and figure.canvas.manager is None
    assert legend(fit.plot_drift("group")) == ["group:", "$b$", "_a"]


def test_estimated_nights_are_shaded_where_the_table_puts_them():
    fit = dipping.fit(lsdem.Model(lsdem.DualOU(daytime="estimated")), warmup=2, draws=4)
    night = fit.windows().set_index("id").loc["e"]
    start = (night["night_start"] - np.datetime64("2020-01-06")) / np.timedelta64(1, "h")
    assert shaded(fit.plot_readings("e").axes[0])[0][0] == pytest.approx(start, abs=0.02)


def test_the_drift_is_drawn_in_the_readings_units_per_hour(fit):
    x, y = fit.plot_drift().axes[1].lines[0].get_data()
    values = dipping.readings()[PRESSURE]
    draws = fit.drift((x - values.mean()) / values.std(), covariates={"wake": 0, "age": 55})
    assert y == pytest.approx(np.median(draws[..., 0], 0) * values.std() / 12)


def test_the_mean_trajectory_is_that_of_the_stochastic_equation():
    times, one = np.linspace(0, 1, 81), np.ones(1)
    assert mean_trajectory(times, 2 * one, one, 3 * one, one, 5 * one)[0] == pytest.approx(
        1 + np.exp(-3 * times), rel=1e-4
    )
    rng, x = np.random.default_rng(1), np.full(20_000, 2.0)
    for _ in range(250):
        x += -2 * np.sign(x) * x**2 * 0.002 + rng.normal(size=len(x)) * np.sqrt(3 * 0.002)
    without_noise = 2 / (1 + 2 * 2 * 0.5)
    curve = mean_trajectory(times, 2 * one, 0 * one, 2 * one, 2 * one, 3 * one)[0]
    assert abs(curve[40] - x.mean()) < 0.03 < abs(without_noise - x.mean()) / 4


def test_autocorrelation_says_which_fit_had_the_cross_resolution_move():
    model, keys = lsdem.Model("ou"), {"method": "paper", "resolutions": 2, "warmup": 2, "draws": 8}
    first, second = (dipping.fit(model, cross_probability=share, **keys) for share in (0.9, 0))
    assert legend(first.plot_autocorrelation("rate", other=second)) == [
        "this fit, resolution 2, with cross-resolution",
        "other fit, resolution 2, without cross-resolution",
    ]
    with pytest.raises(lsdem.InputError, match="same model"):
        first.plot_autocorrelation(other=dipping.dual_fit())
    with pytest.raises(lsdem.InputError, match="dual_ou"):
        first.plot_transitions()


@pytest.mark.parametrize(
    ("method", "argument", "message"),
    [
        ("plot_traces", "day_rat", "Did you mean 'day_rate'"),
        ("plot_transitions", "agee", "Did you mean 'age'"),
        ("plot_path", "nobody", "nobody"),
        ("plot_readings", [], "ids"),
    ],
)
def test_a_wrong_name_is_refused(fit, method, argument, message):
    with pytest.raises(lsdem.InputError, match=message):
        getattr(fit, method)(argument)
