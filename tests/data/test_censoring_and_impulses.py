"""Readings past a limit, and columns that act once."""

import math

import numpy as np
import pandas as pd
import pytest

from torchlsdem.data import Panel, read
from torchlsdem.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::torchlsdem.errors.InputWarning")

DOSES = "id,time,y,amt,age\nA,0,,5,30\nA,1,2,,\nA,2,,0,\nA,3,,5,\nA,4,1,2,\nA,5,,,\nB,0,3,,40\nB,1,4,,\n"


def series(*cells):
    return "id;time;y\n" + "".join(f"A;{time};{cell}\n" for time, cell in enumerate(cells))


def test_words_bounds_and_numbers_past_a_limit_are_censored(read_text):
    text = series("Low", 40, 12, "41,5", "<50,5", "≤ 30", "HIGH", 400, ">300", 0)
    panel = read_text(text, limits={"Y": [40, 400]}, missing=[0])
    assert panel.values[:9, 0].tolist() == [40, 40, 40, 41.5, 50.5, 40, 400, 400, 300]
    assert panel.censored[:, 0].tolist() == [-1, -1, -1, 0, -1, -1, 1, 1, 1, 0]
    assert panel.censored.dtype == np.int8 and panel.limits == {"y": (40, 400)}
    assert panel.select([]).censored.shape == (9, 1)


def test_a_bound_needs_no_limits_but_a_word_does(read_text):
    assert read_text(series("<1", 2)).censored[:, 0].tolist() == [-1, 0]
    for limits in (None, {"y": [-math.inf, 9]}):
        with pytest.raises(InputError, match="row 2, column 'y': 'Low' .*limits") as caught:
            read_text(series("Low", 2), limits=limits)
        assert "missing" not in str(caught.value)
    assert np.isnan(read_text(series("Low", 2), missing=["low"]).values[0, 0])


@pytest.mark.parametrize("limits", [[1, 2], {"y": 4}, {"y": [2, 1]}, {"y": [1, "2"]}, {"z": [1, 2]}])
def test_bad_limits_are_named(read_text, limits):
    with pytest.raises(InputError, match="limits"):
        read_text(series(1, 2), limits=limits)


def test_an_impulse_is_never_filled_and_its_row_is_kept(read_text):
    panel = read_text(DOSES).select(["age"], impulses=["AMT"])
    assert panel.time.tolist() == [0, 1, 3, 4, 0, 1]
    assert panel.columns["AMT"].tolist() == [5, 0, 5, 2, 0, 0]
    assert panel.columns["age"].tolist() == [30] * 4 + [40] * 2
    assert panel.select(["age"], ["AMT"]).fingerprint() == panel.fingerprint()


def test_impulses_that_cannot_be_used(read_text):
    with pytest.raises(InputError, match="cannot also be a covariate"):
        read_text(DOSES).select(["amt"], ["amt"])
    with pytest.raises(InputError, match="row 10, column 'amt' has an impulse, but .* no id or time"):
        read_text(DOSES + "B,,,7,\n").select([], ["amt"])


def test_all_of_it_survives_saving_and_a_trip_through_a_table(tmp_path):
    keys = {"time": "time", "indicators": "y", "limits": {"y": [1, math.inf]}, "time_origin": "first_row"}
    table = pd.DataFrame(
        {
            "time": pd.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Berlin"),
            "y": [None, 0.5, "<3", 4],
            "dose": [None, 1, None, None],
            "arm": pd.Categorical(["b", "a", "a", "a"], ["b", "a"]),
        }
    )
    whole = read(table, **keys)
    assert read(whole.to_frame(), **keys).fingerprint() == whole.fingerprint()
    for panel in (whole, whole.select(["arm"], ["dose"])):
        panel.save(tmp_path / "data.nc")
        loaded = Panel.load(tmp_path / "data.nc")
        assert loaded.fingerprint() == panel.fingerprint() and loaded.timeline.zone == "Europe/Berlin"
    assert loaded.start.tolist() == [1] and loaded.censored[:, 0].tolist() == [-1, -1, 0]
    assert read(table.replace("<3", 3), **keys).fingerprint() != whole.fingerprint()


@pytest.mark.parametrize(
    ("rows", "message"),
    [("0,1,\n1,,5\n2,3,\n", "carried back"), ("0,,5\n1,1,\n2,,5\n3,2,\n", "carried forward")],
)
def test_a_dose_that_is_used_as_a_covariate_gets_a_warning(read_text, rows, message):
    with pytest.warns(InputWarning, match=f"'amt' .*{message}.*`impulses`"):
        read_text("time,y,amt\n" + rows, id=None).select(["amt"])
