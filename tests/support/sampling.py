"""Driving a Sampler without the scheduler."""

from contextlib import nullcontext
from unittest.mock import patch

import torch

from torchlsdem.model.binding import bind
from torchlsdem.model.problem import Problem
from torchlsdem.paths.schemes import choose_scheme
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.start import first_sampler


def started(problem, may_filter=True, **settings):
    problem = problem if isinstance(problem, Problem) else bind(*problem)
    settings = Settings(**{"compile": False, "device": "cpu", "chains": 2, "warmup": 40} | settings)
    with nullcontext() if may_filter else patch("torchlsdem.sampling.start.should_filter", lambda _: False):
        return first_sampler(choose_scheme(problem, settings.scheme, settings.step), settings)


def run(sampler, warmup, draws):
    """[draw, chain, label]."""
    sampler.plan(warmup, draws)
    for iteration in range(warmup):
        sampler.warm(iteration)
    kept = []
    for iteration in range(draws):
        sampler.sweep(iteration)
        kept.append(sampler.draw())
    return torch.stack(kept).cpu().numpy()
