"""The low-rank metric on a normal law with a few very stiff directions, which is known exactly."""

import torch

from tests.support.geweke import bound
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.randomness import Randomness
from torchlsdem.moves.hamiltonian import Point, hamiltonian
from torchlsdem.moves.low_rank_metric import LowRankMetric
from torchlsdem.moves.move import Progress
from torchlsdem.moves.tuning import TuningGoals, adapted, first_tuning

CPU, SIZE, STIFF = torch.device("cpu"), 600, 20


def test_it_whitens_the_law_and_trajectories_keep_it():
    rng, engine, like = Randomness.seeded(0, CPU), Engine(CPU, False), torch.empty(0, dtype=torch.float64)
    scales = (0.7 * rng.normal(like.new_empty(SIZE))).exp()
    stiff = rng.normal(like.new_empty(SIZE, STIFF)) * torch.logspace(-1, 1, STIFF)
    precision = scales.pow(-2).diag() + stiff @ stiff.T
    root = torch.linalg.cholesky(torch.linalg.inv(precision))

    def density(position, *_):
        return Point(-0.5 * (position @ precision * position).sum(1), -position @ precision)

    goals = TuningGoals(2.0, most_steps=24, fewest_steps=8, pooled=False, metric=LowRankMetric)
    position = rng.normal(like.new_empty(1, SIZE)) @ root.T
    tuning = first_tuning(scales[None], goals)
    for run in range(1, 151):
        position, _, report = hamiltonian(position, density, tuning.integrator, rng, engine)
        tuning = adapted(tuning, report, Progress(run, run / 150), goals)
    metric, eye = tuning.integrator.metric, torch.eye(SIZE, dtype=like.dtype)
    learned = metric.white_forces(eye[None])[0]
    assert torch.allclose(metric.velocity(eye), learned.T) and torch.allclose(
        metric.white_lengths(learned.T[None]), eye.sum(0)
    )
    assert torch.linalg.cond(precision) > 1e5 and torch.linalg.cond(learned.T @ precision @ learned) < 10

    start = rng.normal(like.new_empty(1000, SIZE)) @ root.T
    integrator = tuning.integrator._replace(step_size=tuning.integrator.step_size.expand(1000))
    end, _, report = hamiltonian(start, density, integrator, rng, engine)
    change = torch.linalg.solve(root, end.T).square() - torch.linalg.solve(root, start.T).square()
    change = torch.cat([change, change.mean(0, keepdim=True)])
    assert report.acceptance > 0.5 and (change.mean(1) / change.std(1)).abs().max() * 1000**0.5 < bound(
        SIZE + 1
    )
