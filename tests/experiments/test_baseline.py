from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from experiments.benchmarks import baseline


def test_a_folder_without_the_package_is_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no torchlsdem package"):
        baseline.prepare(tmp_path)


@pytest.mark.parametrize("saved", ["format-1", "format-2", "format-3"])
def test_the_effort_of_every_format_is_read(saved):
    effort = baseline.effort(Path(__file__).parents[1] / "fixtures" / saved)
    assert effort["iterations"] > effort["draws"] > 0
    assert 1e3 * effort["sampler_s"] > effort["ms_per_iteration"] * effort["draws"] > 0


def test_a_ratio_is_of_sums_over_the_seeds_at_which_both_fits_ended():
    rows = [("a", 0, 1.0, 4.0), ("a", 1, 5.0, 8.0), ("a", 2, 9.0, np.nan), ("b", 0, np.nan, 1.0)]
    table = pd.DataFrame(rows, columns=["case", "seed", "seconds", "baseline_seconds"])
    assert baseline.by_case(table.set_index(["case", "seed"])).to_dict("index") == {
        "a": {"seconds": 6.0, "baseline_seconds": 12.0, "ratio": 0.5, "seeds": 2}
    }
