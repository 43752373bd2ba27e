"""Each move alone leaves the joint law of parameters, paths and readings as it is."""

import pytest
import torch

from tests.support.geweke import geweke, give_each_chain_its_known_states, move_of, replicates
from torchlsdem.model.space import Space
from torchlsdem.moves import effects
from torchlsdem.moves.nights import NightsMove
from torchlsdem.paths.belief import Belief
from torchlsdem.paths.bridge import BentBridge, RegularizedBridge
from torchlsdem.paths.population import EffectsLaw
from torchlsdem.paths.prices import Prices
from torchlsdem.paths.tridiagonal import Tridiagonal

PATH_CASES = ["constrained", "coupled", "coupled_with_only_single_steps", "partly_exact", "exact", "student"]
PATH_CASES += ["constrained_with_single_steps", "stationary", "network", "effects", "nights"]
PARAMETER_CASES = ["constrained", "coupled", "partly_exact", "exact", "effects", "student", "network", "stationary"]


@pytest.fixture(autouse=True)
def known_states_by_chain(monkeypatch):
    give_each_chain_its_known_states(monkeypatch)


@pytest.mark.parametrize("move", ["rbbs_step", "rbbs_block", "whole_path"])
@pytest.mark.parametrize("case", PATH_CASES)
def test_path_moves(case, move, device):
    geweke(case, move, device).check()


@pytest.mark.parametrize(("case", "colours"), [("constrained", 2), ("constrained_with_single_steps", 3)])
def test_the_cases_cover_both_colourings(case, colours, device):
    assert len(move_of(replicates(case, device).target, "rbbs_block").colours) == colours


@pytest.mark.parametrize("move", ["rbbs_step", "rbbs_block"])
def test_bridges_without_regularization(move, device):
    geweke("coupled", move, device, alpha=0.0).check()


@pytest.mark.parametrize("case", ["constrained", "coupled", "partly_exact"])
def test_whole_paths_with_a_short_stride(case, device):
    geweke(case, "whole_path", device, stride=0.6).check()


@pytest.mark.parametrize("move", ["whole_path", "whitened_all"])
@pytest.mark.parametrize("case", ["constrained", "partly_exact", "effects"])
def test_bent_bridges(case, move, device):
    geweke(case, move, device, bent=True).check()


def test_paths_on_short_lanes(device):
    geweke("effects", "short_path", device, bent=True).check()


@pytest.mark.parametrize(("move", "step"), [("scales", 0.3), ("drift", 0.5), ("whitened_all", 0.3)])
@pytest.mark.parametrize("case", PARAMETER_CASES)
def test_parameter_moves(case, move, step, device):
    if (case, move) == ("network", "whitened_all"):  # A network's weights are never whitened.
        move = "whitened"
    geweke(case, move, device, step=step).check()


@pytest.mark.parametrize(("case", "move"), [("coupled", "whitened_all"), ("effects", "effects")])
def test_subjects_whitened_whole(case, move, device):
    geweke(case, move, device, packed=True).check()


@pytest.mark.parametrize("case", ["coupled_with_only_single_steps", "nights"])
@pytest.mark.parametrize("move", ["whitened", "whitened_all"])
def test_whitened_parameters(case, move, device):
    geweke(case, move, device).check()


@pytest.mark.parametrize(
    ("move", "method"), [("effects", "auto"), ("effects", "paper"), ("population", "auto")]
)
def test_random_effects(move, method, device):
    geweke("effects", move, device, method, rounds=8, step=1.0 if move == "effects" else 0.3).check()


@pytest.mark.parametrize("move", ["night_starts", "night_ends"])
def test_nights(move, device):
    geweke("nights", move, device, step=0.6).check()


@pytest.mark.parametrize("move", ["night_starts_together", "night_ends_together"])
def test_tight_nights(move, device):
    geweke("tight_nights", move, device, rounds=8).check()


def without_jacobian(space, theta, log_prior=Space.log_prior):
    return log_prior(space, theta) - (theta * space._one_sided).sum(1)


def without_normalizer(move, theta, lattice, prices, log_weights=NightsMove._log_weights):
    return log_weights(move, theta, lattice, prices) + move.windows.population(theta)[1][..., :1].log()


def nothing_like(method):
    return lambda *arguments: torch.zeros_like(method(*arguments))


FAULTS = {
    "the proposal of a knot": ("constrained", "rbbs_step", Belief, "log_density", nothing_like(Belief.log_density)),
    "the proposal of a block": (
        "constrained",
        "rbbs_block",
        RegularizedBridge,
        "log_proposal",
        nothing_like(RegularizedBridge.log_proposal),
    ),
    "the proposal of a cell": (
        "exact",
        "whole_path",
        RegularizedBridge,
        "log_proposal",
        nothing_like(RegularizedBridge.log_proposal),
    ),
    "the bend of a bridge": (
        "constrained",
        "whole_path",
        BentBridge,
        "log_weight",
        lambda bridge, path: bridge.plain.log_weight(path),
    ),
    "the Jacobian of a logarithm": ("stationary", "scales", Space, "log_prior", without_jacobian),
    "the Jacobian of whitening": (
        "stationary",
        "whitened",
        Tridiagonal,
        "log_det",
        nothing_like(Tridiagonal.log_det),
    ),
    "a subject's Jacobian": (
        "effects",
        "effects",
        Tridiagonal,
        "log_dets",
        nothing_like(Tridiagonal.log_dets),
    ),
    "the Jacobian of centring": (
        "effects",
        "population",
        effects.algebra,
        "log_det",
        nothing_like(effects.algebra.log_det),
    ),
    "the Jacobian of the effects": (
        "effects",
        "whitened_all",
        EffectsLaw,
        "log_jacobian",
        nothing_like(EffectsLaw.log_jacobian),
    ),
    "the nights' paths": ("nights", "night_ends", Prices, "running", nothing_like(Prices.running)),
    "the paths of nights that move together": (
        "tight_nights",
        "night_ends_together",
        Prices,
        "running",
        nothing_like(Prices.running),
    ),
    "the prior of nights that move together": (
        "tight_nights",
        "night_starts_together",
        Space,
        "log_prior",
        nothing_like(Space.log_prior),
    ),
    "the nights' normalizer": ("nights", "night_starts", NightsMove, "_log_weights", without_normalizer),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_dropped_term_is_noticed(fault, device, monkeypatch):
    case, move, *patch = FAULTS[fault]
    monkeypatch.setattr(*patch)
    keys = {"rounds": 8, "step": 1.0} if move == "effects" else {}
    keys = {"rounds": 8} if case == "tight_nights" else keys
    outcome = geweke(case, move, device, bent=patch[0] is BentBridge, **keys)
    assert outcome.errors > outcome.bound
