import numpy as np
import pandas as pd
import pytest
import torch

import torchlsdem as lsdem

VALUES = torch.randn(12, 5, 2, generator=torch.Generator().manual_seed(0), requires_grad=True)
TIMES = torch.tensor([0.0, 0.5, 1.0, 2.0, 2.5])


def test_it_is_the_panel_that_the_same_table_gives():
    mask, times = VALUES > -1, (TIMES + torch.arange(12)[:, None] / 8).clone()
    mask[:, 0], mask[3, 4], times[3, 4] = True, False, torch.nan
    covariates = {"age": torch.arange(12), "dose": VALUES[..., 0] > 0, "sex": list("fm" * 6)}
    found = lsdem.from_tensors(VALUES, times, mask, ["a", "b"], covariates, standardize=False)
    rows = [
        {
            "id": k,
            "time": float(times[k, n]),
            "age": k,
            "dose": float(VALUES[k, n, 0] > 0),
            "sex": "fm"[k % 2],
        }
        | {name: VALUES[k, n, j].item() for j, name in enumerate("ab") if mask[k, n, j]}
        for k, n in np.ndindex(12, 5)
        if (k, n) != (3, 4)
    ]
    expected = lsdem.read(pd.DataFrame(rows), id="id", time="time", indicators=["a", "b"], standardize=False)
    assert found.ids == tuple(map(str, range(12))) and found.fingerprint() == expected.fingerprint()


def test_shared_times_one_indicator_and_nan():
    values = np.arange(10.0).reshape(2, 5)
    values[1, 2] = np.nan
    found = lsdem.from_tensors(values, TIMES, mask=values != 3)
    assert found.indicators == ("y1",) and found.values[found.has_reading, 0].tolist() == [
        0,
        1,
        2,
        4,
        5,
        6,
        8,
        9,
    ]


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"values": VALUES[0, 0]}, r"shape \[2\]"),
        ({"values": [[1, 2], [3]]}, "differ in length"),
        ({"values": [["a"]]}, "numbers"),
        ({"times": TIMES[1:]}, r"must be \[5\] or \[12, 5\]"),
        ({"times": TIMES / TIMES}, r"nan at \[0, 0\]"),
        ({"mask": VALUES}, "true and false"),
        ({"mask": torch.ones(5, 12)}, "`mask` has shape"),
        ({"names": ["a"]}, "1 names"),
        ({"names": ["a", "Time"]}, "must differ"),
        ({"covariates": {"age": TIMES}}, "age"),
        ({"covariates": VALUES}, "by its name"),
    ],
)
def test_a_mistake_is_named(keys, said):
    with pytest.raises(lsdem.InputError, match=said):
        lsdem.from_tensors(**{"values": VALUES, "times": TIMES} | keys)
