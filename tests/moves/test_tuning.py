"""The Hamiltonian tuner, on a Gaussian whose SDs are known."""

import pytest
import torch

from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.randomness import Randomness
from torchlsdem.moves.hamiltonian import Point, hamiltonian
from torchlsdem.moves.move import Progress
from torchlsdem.moves.tuning import TuningGoals, adapted, first_tuning

SDS = torch.tensor([0.002, 1.0, 30.0], dtype=torch.float64)
CHAINS, RUNS = 4, 60


def learned_sds(first_guess, diverges_at=None):
    rng, engine = Randomness.seeded(0, SDS.device), Engine(SDS.device)
    tuning, x = (
        first_tuning(first_guess.expand(CHAINS, -1), TuningGoals()),
        SDS * rng.normal(SDS.expand(CHAINS, -1)),
    )
    for count in range(1, RUNS + 1):
        x, _, report = hamiltonian(
            x,
            lambda x, *_: Point(-0.5 * (x / SDS).square().sum(1), -x / SDS**2),
            tuning.integrator,
            rng,
            engine,
        )
        if count == diverges_at:
            report.forces[0, -1, 1] = 1e9
        tuning = adapted(tuning, report, Progress(count, count / RUNS), TuningGoals())
    return tuning.integrator.metric.root.norm(dim=2)


def test_a_first_guess_that_is_far_out_either_way_is_put_right():
    assert (learned_sds(torch.ones_like(SDS)) / SDS).numpy() == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("run", [4, 40])
def test_one_diverging_trajectory_does_not_narrow_the_metric(run):
    assert (learned_sds(SDS, diverges_at=run) / SDS).min() > 0.7
