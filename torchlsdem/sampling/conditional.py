"""Sampling what belongs to the subjects, their paths, random effects and nights, given draws of θ."""

import numpy as np
import torch
from torch import Tensor

from torchlsdem.moves.move import Approximation
from torchlsdem.paths.population import EffectsLikelihood
from torchlsdem.sampling.recorders import EVERY, PathRecorder, recorders_for
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.start import check_start, start_at
from torchlsdem.sampling.sweep import OptionalMoves
from torchlsdem.sampling.warmup import warm

WARMUP = 60


@torch.no_grad()
def sample_given(sampler: Sampler, theta: Tensor, draws: int) -> dict[str, dict[str, np.ndarray]]:
    """A run's records, from one chain for each θ."""
    target, traits = sampler.target, sampler.scheme.traits
    state, reference = start_at(target, theta, sampler.rng)
    check_start(target, state)
    is_exact = (
        traits.linear_drift
        and traits.steady_noise
        and all(each.is_normal for each in sampler.problem.families)
    )
    sampler.holds_theta = True
    approximation = Approximation(reference, EffectsLikelihood.flat(state), theta)
    sampler.begin(state, approximation, OptionalMoves(short_blocks=not is_exact))
    sampler.plan(WARMUP, draws)
    for iteration in range(WARMUP):
        warm(sampler, iteration)
    recorders = recorders_for(sampler.problem)
    for draw in range(draws):
        sampler.sweep(draw)
        for recorder in recorders:
            recorder.record(sampler, draw * (EVERY if isinstance(recorder, PathRecorder) else 1))
    return {recorder.name: recorder.arrays() for recorder in recorders}
