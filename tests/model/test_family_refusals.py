"""A discrete family's refusal blames the column, the limit or the reading, whichever is at fault."""

import numpy as np
import pandas as pd
import pytest

import torchlsdem as lsdem
from torchlsdem.model.binding import bind, rebind

WORDS = ["never", "seldom", "often"]


def diary(values, **keys):
    subject, time = np.indices((10, 12)).reshape(2, -1)
    y = pd.Series(values).iloc[np.arange(120) % len(values)].array
    table = pd.DataFrame({"id": subject, "time": time, "y": y})
    return lsdem.read(table, id="id", time="time", indicators=["y"], **keys)


@pytest.mark.parametrize(
    "family, values, keys, message",
    [
        ("ordinal", range(101), {}, '^y has 101 categories, from 0 to 100, .* 2 to 21 .*"normal"'),
        ("ordinal", [3], {}, "^y is 3 in every row"),
        ("binary", [5], {}, "^y is 5 in every row"),
        ("binary", range(101), {}, '^y has 101 different values.*use "normal"'),
        ("binary", [0, 1, 0, 1, -99], {}, "^y has 3 different values.*y is -99 in row 4"),
        ("binary", pd.Categorical(WORDS, WORDS, ordered=True), {}, "y is 'often' in row 2"),
        ("poisson", [1, 3.0000001], {}, r"^y is 3\.0000001 in row 1"),
        ("poisson", [0, 1, 2], {"limits": {"y": [0.5, 9]}}, "^y is censored at 0.5 .*`limits`"),
        ("negative_binomial", [1, 3000], {"limits": {"y": [2000, np.inf]}}, "^y is censored at 2000"),
    ],
)
def test_the_cause_is_named(family, values, keys, message):
    with pytest.raises(lsdem.InputError, match=message):
        bind(lsdem.Model("ou", family=family), diary(values, **keys))


@pytest.mark.parametrize("family, new", [("ordinal", [1, 1.5]), ("binary", [0, 1])])
def test_new_readings_are_told_the_fitted_categories(family, new):
    problem = bind(lsdem.Model("ou", family=family), diary([1, 2]))
    with pytest.raises(lsdem.InputError, match="fitted with the categories 1, 2"):
        rebind(problem, diary(new).select([]))
