import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.problems import panel
from torchlsdem import InputError
from torchlsdem.paths.grid import Gaps
from torchlsdem.paths.lanes import Placement, cut, longest_lane

# Gaps and steps in twentieths, so that the right count is a matter of whole numbers. A gap may be zero.
STUDIES = st.lists(st.lists(st.integers(0, 40), max_size=5), min_size=1, max_size=4)


def panel_of(gaps, unit=0.05):
    rows = [(f"s{k}", unit * time) for k, each in enumerate(gaps) for time in np.cumsum([0, *each])]
    frame = pd.DataFrame(rows, columns=["id", "time"])
    return panel(frame.assign(u=np.arange(len(frame)) ** 0.5), "u")


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
@settings(max_examples=80, derandomize=True, database=None, deadline=None)
@given(STUDIES, st.integers(1, 12), st.integers(1, 3), st.integers(1, 8), st.booleans())
def test_every_gap_is_cut_evenly_and_every_row_is_on_a_node(gaps, step, resolution, longest, shifted):
    data = panel_of(gaps)
    grid = Gaps.of(data, 0.05 * step).grid(resolution)
    for subject, each in enumerate(gaps):
        counts = [-(-gap // step) * 2 ** (resolution - 1) for gap in each]
        lengths = [0.05 * gap / count for gap, count in zip(each, counts, strict=True) for _ in range(count)]
        assert grid.length[grid.subject == subject] == pytest.approx([0, *lengths])
        assert grid.time[grid.subject == subject] == pytest.approx(np.cumsum([0, *lengths]))

    at, repeat = np.nonzero(grid.readings >= 0)
    rows = grid.readings[at, repeat]
    assert sorted(rows) == list(range(len(data.time)))
    assert (grid.time[at] == data.time[rows]).all() and (grid.subject[at] == data.subject[rows]).all()
    assert (data.time[grid.row] <= grid.time).all() and (data.subject[grid.row] == grid.subject).all()

    node, real = Placement.of_runs(*cut(grid, longest, shifted))
    assert node.T[real.T].tolist() == list(range(grid.nodes))
    assert len(node) <= longest and (grid.subject[node] == grid.subject[node[0]]).all()


def test_rounding_adds_no_step():
    frame = pd.DataFrame({"id": "a", "time": [0.0, 0.3, 0.1 + 0.2, 0.9], "u": [1.0, 2.0, 3.0, 5.0]})
    grid = Gaps.of(panel(frame, "u"), 0.1).grid()
    assert grid.steps == 9
    assert (grid.readings >= 0).sum(1).max() == 2


def test_one_long_subject_does_not_pad_the_rest():
    grid = Gaps.of(panel_of([[1] * 20] * 200 + [[1] * 2000]), 0.05).grid()
    assert Placement.of_runs(*cut(grid, longest_lane(grid))).node.size < 3 * grid.nodes


def test_too_many_steps_are_refused_with_the_longest_gap():
    with pytest.raises(InputError, match=r"steps, and the limit.*subject 's1'.*longer `step`"):
        Gaps.of(panel_of([[2, 2], [2, 9]]), 1e-9).grid()


def test_the_limit_on_steps_is_for_one_process(monkeypatch):
    monkeypatch.setattr("torchlsdem.paths.grid.MAX_STEPS", 15)
    gaps = Gaps.of(whole := panel_of([[10], [10]]), 0.05)
    assert Gaps.of(whole.take(whole.subject == 1), 0.05).grid().steps == 10
    with pytest.raises(InputError, match="20 steps"):
        gaps.grid()
