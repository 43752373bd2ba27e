import json

import numpy as np
import pytest
import torch

from torchlsdem.errors import InputError
from torchlsdem.sampling.settings import Settings


@pytest.mark.parametrize(
    "key, value",
    [
        ("method", "nuts"),
        ("chains", 0),
        ("chains", True),
        ("draws", 10.5),
        ("draws", []),
        ("warmup", -1),
        ("step", float("nan")),
        ("device", "gpu"),
        ("dtype", "float16"),
        ("cross_probability", 1.5),
        ("seed", -1),
    ],
)
def test_a_bad_value_names_its_key(key, value):
    with pytest.raises(InputError, match=f"`{key}`"):
        Settings(**{key: value})


def test_an_unknown_key_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'warmup'"):
        Settings.from_keys({"warm_up": 5})


def test_a_list_of_draws_sets_the_resolutions_or_must_match_them():
    assert Settings(draws=[5, 6, 7]).resolutions == 3
    with pytest.raises(InputError, match="each resolution"):
        Settings(draws=[5, 6], resolutions=3)


def test_numpy_and_torch_values_survive_json():
    settings = Settings(
        chains=np.int64(2), draws=np.array([3, 4]), dtype=torch.float64, device=torch.device("cpu")
    )
    assert Settings.from_keys(json.loads(json.dumps(settings.describe()))) == settings
