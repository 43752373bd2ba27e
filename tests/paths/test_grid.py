import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.problems import panel
from torchlsdem import InputError
from torchlsdem.paths.grid import Grid

# Gaps and steps in twentieths, so that the right count is a matter of whole numbers. A gap may be zero.
STUDIES = st.lists(st.lists(st.integers(0, 40), max_size=5), min_size=1, max_size=4)


def panel_of(gaps, unit=0.05):
    rows = [(f"s{k}", unit * time) for k, each in enumerate(gaps) for time in np.cumsum([0, *each])]
    frame = pd.DataFrame(rows, columns=["id", "time"])
    return panel(frame.assign(u=np.arange(len(frame)) ** 0.5), "u")


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
@settings(max_examples=80, derandomize=True, database=None, deadline=None)
@given(
    STUDIES, st.integers(1, 12), st.integers(1, 3), st.none() | st.integers(1, 8), st.sampled_from([1, 4, 16])
)
def test_every_gap_is_cut_evenly_and_every_row_is_on_a_knot(gaps, step, resolution, cell, multiple):
    data = panel_of(gaps)
    grid = Grid.build(data, 0.05 * step, resolution, cell).padded(multiple)
    position, knot = grid.nodes()
    times = grid.time[knot] + position * grid.step[knot]
    for subject, each in enumerate(gaps):
        counts = [-(-gap // step) * 2 ** (resolution - 1) for gap in each]
        lengths = [0.05 * gap / count for gap, count in zip(each, counts, strict=True) for _ in range(count)]
        assert times[grid.subject[knot] == subject] == pytest.approx(np.cumsum([0, *lengths]))

    repeat, at = np.nonzero(grid.readings >= 0)
    rows = grid.readings[repeat, at]
    assert sorted(rows) == list(range(len(data.time)))
    assert (grid.time[at] == data.time[rows]).all() and (grid.subject[at] == data.subject[rows]).all()
    assert (data.time[grid.row] <= grid.time).all() and (data.subject[grid.row] == grid.subject).all()
    assert (grid.step > 0).all() and grid.knots % multiple == 0 and not grid.count[grid.spare].any()
    assert grid.first.sum() == len(gaps) == ((grid.count == 0) & ~grid.spare).sum()
    assert grid.count.max() <= grid.positions <= (cell or 8) * 2 ** (resolution - 1)


def test_rounding_adds_no_step():
    frame = pd.DataFrame({"id": "a", "time": [0.0, 0.3, 0.1 + 0.2, 0.9], "u": [1.0, 2.0, 3.0, 5.0]})
    grid = Grid.build(panel(frame, "u"), 0.1)
    assert grid.steps == 9
    assert (grid.readings >= 0).sum(0).max() == 2


def test_one_long_gap_does_not_pad_the_rest():
    grid = Grid.build(panel_of([[4] * 200 + [200]]), 0.05)
    assert grid.positions * grid.knots < 1.1 * grid.steps


def test_too_many_steps_are_refused_with_the_longest_gap():
    with pytest.raises(InputError, match=r"Euler steps.*subject 's1'.*longer `step`"):
        Grid.build(panel_of([[2, 2], [2, 9]]), 1e-9)


def test_the_limit_on_steps_is_for_one_process(monkeypatch):
    monkeypatch.setattr("torchlsdem.paths.grid.MAX_STEPS", 15)
    data = panel_of([[10], [10]])
    assert Grid.build(data, 0.05, subjects=range(1, 2)).steps == 10
    with pytest.raises(InputError, match="20 Euler steps"):
        Grid.build(data, 0.05)
