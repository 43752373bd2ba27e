import csv

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from torchlsdem.diagnostics.convergence import statistics
from torchlsdem.errors import InputError
from torchlsdem.posterior.estimates import levels_table, summary_table
from torchlsdem.runs import arrays
from torchlsdem.runs.spreadsheet import write_csv

LABELS = pd.DataFrame(
    [
        ("level", "a", "Intercept"),
        ("level", "b", "Intercept"),
        ("scale", "", ""),
        ("level", "a", "age"),
        ("level", "b", "age"),
        ("ragged", "a", "Intercept"),
        ("ragged", "b", "sex[T.m/f]"),
    ],
    columns=["parameter", "index", "term"],
).assign(role="parameter")
MEANS = np.array([5.0, -5.0, 1.0, 3.0, 0.5, 0.0, -2.0])
DRAWS = MEANS + np.random.default_rng(0).standard_normal((4, 500, 7))


def test_summary_of_known_normals():
    table = summary_table(statistics(LABELS, DRAWS), DRAWS)
    assert (abs(table["mean"] - MEANS) < 4 * table["mcse"]).all()
    np.testing.assert_allclose(table["mcse"], 2000**-0.5, rtol=0.15)
    np.testing.assert_allclose(table["q97.5"], MEANS + 1.96, atol=0.25)  # four standard errors
    assert (table["ess_tail"] > 1000).all()
    p = 2 * stats.norm.sf(table["z"].abs())
    assert list(table["bh_q"].dropna().index) == [3, 4, 6]
    np.testing.assert_allclose(table["bh_q"][[3, 6, 4]], p[[3, 6, 4]] * 3 / [1, 2, 3])


def test_extrapolation_removes_a_first_order_bias():
    exact = statistics(LABELS, DRAWS)
    table = levels_table([statistics(LABELS, DRAWS + 1 / 2**k) for k in range(3)])
    assert list(table["resolution"].unique()) == ["1", "2", "3", "extrapolated"]
    limit = table[table["resolution"] == "extrapolated"]
    np.testing.assert_allclose(limit["mean"], exact["mean"], atol=1e-12)
    np.testing.assert_allclose(limit["mcse"], exact["mcse"] * 5**0.5)
    assert list(levels_table([exact])["resolution"].unique()) == ["1"]


def test_posterior_file_has_named_axes_and_gives_the_draws_back(tmp_path):
    arrays.write_posterior(tmp_path, arrays.to_dataset(LABELS, DRAWS))
    np.testing.assert_array_equal(arrays.read_posterior(tmp_path, LABELS, 4, 500), DRAWS)
    posterior = arviz.from_netcdf(tmp_path / "posterior.nc").posterior
    np.testing.assert_array_equal(posterior["level"].sel(level_index="a", level_term="age"), DRAWS[..., 3])
    np.testing.assert_array_equal(posterior["ragged"].sel(ragged_entry="b, sex[T.m/f]"), DRAWS[..., 6])
    assert posterior["scale"].dims == ("chain", "draw")


def test_one_changed_bit_in_a_draw_is_noticed(tmp_path):
    arrays.write_posterior(tmp_path, arrays.to_dataset(LABELS, DRAWS))
    content = bytearray((tmp_path / "posterior.nc").read_bytes())
    content[content.index(DRAWS[1, 7, 2].tobytes())] ^= 1
    (tmp_path / "posterior.nc").write_bytes(content)
    with pytest.raises(InputError, match="posterior.nc is damaged"):
        arrays.read_posterior(tmp_path, LABELS, 4, 500)


def test_a_parameter_named_like_an_axis_is_refused():
    with pytest.raises(InputError, match="`draw`"):
        arrays.check_names(LABELS.replace("scale", "draw"))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_cannot_become_a_formula_and_numbers_stay(tmp_path, dtype):
    cells = {"=1+1": "'=1+1", "@A1": "'@A1", " -A1": "' -A1", "a;+B2": "a;'+B2", "-7": "-7", "A-2": "A-2"}
    write_csv(pd.DataFrame({"=id": pd.Series(list(cells), dtype=dtype), "x": -1e-9}), tmp_path / "t.csv")
    with (tmp_path / "t.csv").open() as file:
        assert list(csv.reader(file)) == [["'=id", "x"], *([cell, "-1e-09"] for cell in cells.values())]
