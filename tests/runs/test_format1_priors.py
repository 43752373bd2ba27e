"""The frozen rules against numbers that release 1 computed. record_format1_priors.py wrote them."""

import json
import re
from pathlib import Path

import pytest
import torch

from tests.support.other_defaults import change_default_rules
from tests.support.prior_cases import cases
from torchlsdem.data import Panel
from torchlsdem.model.binding import bind
from torchlsdem.runs.format1_priors import defaults_of, digest

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")

GOLDEN = json.loads(Path(__file__).with_name("format1_priors.json").read_text())
CASES = cases()
NUMBER = r"-?\d+\.\d+(?:e[-+]?\d+)?|-?\d+e[-+]?\d+"


def assert_same(found, wanted, name):
    """Seeded draws in float32 differ in their last digits from one kind of processor to another."""
    found, wanted = (json.dumps(value, sort_keys=True) for value in (found, wanted))
    assert re.sub(NUMBER, "#", found) == re.sub(NUMBER, "#", wanted), name
    found, wanted = ([float(number) for number in re.findall(NUMBER, text)] for text in (found, wanted))
    assert found == pytest.approx(wanted, rel=1e-6, abs=1e-12), name


def assert_golden(defaults, golden):
    assert defaults["first_state"] == "cut"
    for key in ("standardization", "scales", "night", "centred"):
        assert_same(defaults[key], golden[key], key)
    priors = defaults["priors"] | defaults["given_priors"]
    assert priors.keys() == golden["priors"].keys()
    for label, prior in priors.items():
        assert_same(prior, golden["priors"][label], label)


@pytest.mark.parametrize("name", GOLDEN)
def test_release_1s_defaults_outlast_a_change_of_the_rules(name, monkeypatch):
    change_default_rules(monkeypatch)
    defaults = json.loads(json.dumps(defaults_of(*CASES[name]), allow_nan=False))
    assert_golden(defaults, GOLDEN[name])
    assert_golden(bind(*CASES[name], defaults).defaults(), GOLDEN[name])
    with pytest.raises(AssertionError):
        assert_golden(bind(*CASES[name]).defaults(), GOLDEN[name])


@pytest.mark.parametrize("name", GOLDEN)
def test_the_digest_is_release_1s(name, monkeypatch):
    monkeypatch.setattr(Panel, "fingerprint", lambda panel: "another")
    assert digest(bind(*CASES[name]).panel) == GOLDEN[name]["digest"]


def test_the_global_generator_is_left_alone():
    before = torch.get_rng_state()
    defaults_of(*CASES["dual_ou"])
    assert torch.equal(torch.get_rng_state(), before)
