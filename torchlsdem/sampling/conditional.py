"""Sampling what belongs to the subjects, their paths, random effects and nights, given draws of θ.

Chains at different θ have different targets, so R-hat would mistake θ's spread for disagreement. Each θ
therefore gets *twin* chains, which start apart. The variance between their means, as a share of the whole
posterior variance, is 1 if they keep their starts, and about one over a chain's effective draws as they mix.
Chains that are all still on their way together show in the difference between their two halves.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlsdem.adaptation.chains import Chains, Findings
from torchlsdem.adaptation.curvature import first_likelihood
from torchlsdem.adaptation.feasible import central, log_density, refusal
from torchlsdem.moves.move import Approximation
from torchlsdem.paths.target import State, Target
from torchlsdem.sampling.records import EndingRecorder, PathRecorder, recorders_for
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.start import start_at

WARMUP = 60
MOST_SHARE = 0.25
MOST_TREND, TREND_ERRORS = 0.1, 4.0  # in posterior SDs, and in standard errors beyond that
DOUBLINGS = 3  # of the draws, while some subject is past either limit


class Conditional(NamedTuple):
    records: dict[str, dict[str, np.ndarray]]  # as a run's
    draws: int  # of each chain
    unsettled: np.ndarray  # the subjects whose chains have not converged


@torch.no_grad()
def can_start(target: Target, theta: Tensor) -> Tensor:
    """The draws under which these subjects have a finite density, if most do."""
    is_finite = log_density(target, state := central(target, theta)).isfinite()
    if is_finite.sum() < len(theta) / 2:
        raise refusal(target, State(*(part[~is_finite] for part in state)))
    return is_finite


@torch.no_grad()
def sample_given(sampler: Sampler, theta: Tensor, draws: int, records: bool = True) -> Conditional:
    """The sampler `holds_theta`. Each θ stands twice in a row, for two chains, and `draws` is even."""
    target, traits = sampler.target, sampler.scheme.traits
    state, reference = start_at(target, theta, sampler.rng, central(target, theta))
    is_exact = (
        traits.linear_drift
        and traits.steady_noise
        and sampler.problem.measurement is None
        and all(each.is_normal for each in sampler.problem.families)
    )
    approximation = Approximation(reference, first_likelihood(target, state), theta)
    sampler.begin(
        Chains(state, approximation, Findings.first(sampler.scheme)._replace(short_blocks=not is_exact))
    )
    sampler.plan(WARMUP, draws)
    for iteration in range(WARMUP):
        sampler.warm(iteration)
    for doubling in range(DOUBLINGS + 1):
        if not len((found := _drawn(sampler, draws * 2**doubling, records)).unsettled):
            break
    return found


def _drawn(sampler: Sampler, draws: int, records: bool) -> Conditional:
    recorders, ending, lanes = (
        recorders_for(sampler.problem) * records,
        EndingRecorder(),
        sampler.target.lanes,
    )

    def watched() -> Tensor:
        """[chain, subject, value]: a subject's last state, effects and nights, and the sum of its states."""
        sums = (
            torch.where(lanes.data.real[..., None], sampler.with_paths.path[:, 1:], 0).double().sum(1, True)
        )
        return torch.cat([ending.measure(sampler), lanes.by_subject(sums)], 2)

    origin = watched()[0]
    moments = origin.new_zeros(2, 2, len(sampler.state.theta), *origin.shape)
    for draw in range(draws):
        sampler.sweep(draw)
        for recorder in recorders:
            if isinstance(recorder, PathRecorder):
                recorder.look(sampler)
            else:
                recorder.record(sampler, draw)
        values = watched() - origin
        moments[:, 2 * draw // draws] += torch.stack([values, values.square()]) / (draws / 2)
    arrays = {recorder.name: recorder.arrays() for recorder in recorders}
    return Conditional(arrays, draws, np.flatnonzero(disagreeing(*moments).any(1)))


def disagreeing(means: Tensor, squares: Tensor) -> Tensor:
    """[subject, value], from the means of values and of their squares, [half, chain, subject, value]."""
    variance, trends = squares.mean((0, 1)) - means.mean((0, 1)).square(), means[1] - means[0]
    between_twins = means.mean(0).unflatten(0, (-1, 2)).var(1).mean(0)
    most_trend = MOST_TREND * variance.clamp(min=0).sqrt() + TREND_ERRORS * trends.std(0) / len(trends) ** 0.5
    return ~((between_twins <= MOST_SHARE * variance) & (trends.mean(0).abs() <= most_trend))
