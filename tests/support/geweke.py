"""Geweke's (2004) test of a move, with chains as independent replicates.

Each chain starts from its own draw of parameters, paths and readings. A right move, alternated with new
readings, leaves that joint law as it is, so no statistic changes on average between the start and the end.
"""

import copy
from dataclasses import dataclass, replace
from functools import cache

import torch
from scipy.stats import norm

from tests.support.problems import CASES, LANE, problem_of, target_of
from torchlsdem.model import algebra
from torchlsdem.moves.compiler import Compiler
from torchlsdem.paths.belief import KnotLaw
from torchlsdem.paths.lanes import packed_size
from torchlsdem.paths.population import Evidence
from torchlsdem.engine.randomness import Randomness
from torchlsdem.paths.simulate import draw_paths, draw_readings
from torchlsdem.paths.target import State, Target
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.start import examine
from torchlsdem.sampling.sweep import build_sweep

CHAINS = 2000
FALSE_ALARM = 1e-4  # the chance that a right sampler fails one comparison of many statistics


def bound(statistics):
    return norm.isf(FALSE_ALARM / 2 / statistics)


def draw_states(target, chains, seed):
    """From the prior. The target is the killed process, so a path outside the domain takes its θ along."""
    rng, kept = Randomness.seeded(seed, target.space.device), []
    while sum(len(state.theta) for state in kept) < chains:
        state = target.new_subjects(target.space.draw_prior(chains, 1000 * seed + len(kept)), rng)
        path = draw_paths(target.given_parameters(state), chains, rng)
        inside = ((path > target.domain.lower) & (path < target.domain.upper)).flatten(1).all(1)
        kept.append(State(*(part[inside] for part in state._replace(path=path))))
    return State(*(torch.cat(parts)[:chains] for parts in zip(*kept, strict=True)))


def give_each_chain_its_known_states(monkeypatch):
    def take(law, knots):
        given = law.given[..., knots, :]
        return replace(law, measurement=law.measurement.take(knots), known=law.known[knots], given=given)

    monkeypatch.setattr(KnotLaw, "take", take)


@dataclass(frozen=True)
class Replicates:
    target: Target
    state: State
    other: State  # independent draws, from which the tuning comes

    def fresh_target(self):
        target = copy.copy(self.target)
        if target.problem.exact:
            target.given = self.state.knots
        return target

    def tuning(self, move, step=0.3, stride=1.0, alpha=0.3):
        state, other = self.state, self.other
        block = getattr(move, "block", None)
        widths = (
            torch.ones_like(state.effects)
            if block is None
            else other.theta.std(0)[block.coordinates].expand(len(state.theta), -1)
        )
        root = torch.diag_embed(widths)
        return {
            "alpha": state.path.new_tensor(alpha),
            "stride": stride * (1 - 0.2 * (stride < 1) * other.knots[..., 0].sin().abs()),
            "mean": other.knots.mean(0).expand(state.knots.shape),
            "spread": (other.knots.std(0) + 0.01).expand(state.knots.shape),
            # A root that is not symmetric shows a transpose in the wrong place.
            "root": root + 0.3 * root.roll(1, -1).triu(1),
            "step": widths.new_full(widths.shape[:-1], step),
            "leaps": 2,
            **self.evidence()._asdict(),
        }

    def evidence(self):
        """It is far from the truth and follows θ strongly, so that its Jacobian matters."""
        other, size = self.other, self.other.effects.shape[2]
        root = torch.diag_embed(1 + other.effects.abs()) + 0.4 * other.effects[..., None].expand(
            -1, -1, -1, size
        )
        growth = 0.3 + 0.1 * other.theta[:, None].sin().expand(-1, size, -1)
        centre = other.theta.mean(0).expand_as(other.theta)
        return Evidence(0.3 * other.effects, other.effects.flip(1), root @ root.mT, centre, growth)


@cache
def replicates(case, device, chains=CHAINS, packed=False):
    target = target_of(problem_of(case), CASES[case].step, device=device)
    if packed:
        target = Target(target.evaluator, target.grid.padded(packed_size(target.grid)))
    return Replicates(target, draw_states(target, chains, 1), draw_states(target, chains, 2))


def move_of(target, name, method="auto", packed=False):
    stages = build_sweep(target, Settings(method=method), LANE, examine(target.problem), Compiler(), packed)
    return next(stage.move for stage in stages if stage.name == name)


def _standardized(values, like):
    varies = like.std(0) > 1e-9
    return ((values - like.mean(0)) / like.std(0))[:, varies]


def statistics(target, state, other):
    """By name, each [chain, statistic]. They are bounded, so that their means are close to normal."""
    law, cells, path = target.given_parameters(state), target.cells, state.path
    mean, root = cells.transition(law.equation, path[:, :-1])
    steps = algebra.matvec(algebra.invert_root(root), path[:, 1:] - mean)
    first = algebra.matvec(algebra.invert_root(law.initial[1]), state.knots - law.initial[0])
    residuals = (target.readings.y - law.measurement.mean(state.knots)) / law.measurement.noise_var.sqrt()
    left = cells.left[:-1, :, 0]
    groups = {
        "first states": first[:, 0, target.first],
        "steps": steps[:, left > 0],
        "steps from a knot": steps[:, 0, left[0] > 0],
        "steps to a knot": steps[:, left == 1],
        "residuals": residuals[:, target.readings.seen[0] > 0],
        "effects": state.effects,
        "theta": _standardized(state.theta, other.theta),
        "nodes": _standardized(*(target.to_nodes(s.path).flatten(1) for s in (state, other))),
    }
    if target.windows:
        centre, spread = target.windows.population(state.theta)
        groups["nights"] = (state.nights - centre) / spread
    theta, found = (groups["theta"] / 2).tanh(), {}
    for name, z in ((name, z.flatten(1)) for name, z in groups.items() if z.numel()):
        for moment, each in (("mean", (z / 2).tanh()), ("square", (z.square() / 4).tanh() - 0.2)):
            pooled = each.mean(1, keepdim=True)
            found |= {
                f"{moment} of {name}": each,
                f"pooled {moment} of {name}": pooled,
                f"theta times pooled {moment} of {name}": theta * pooled,
            }
    found["products of successive steps"] = (steps[:, 1:] * steps[:, :-1])[:, left[1:] > 0].tanh().sum(1)
    if state.effects.numel():
        found["each effect over subjects"] = torch.cat([state.effects, state.effects.square()], 2).mean(1)
    found["log density"] = law.log_density(path).sum(2).clamp(-500, 500)
    return found


@dataclass(frozen=True)
class Outcome:
    errors: float  # the largest mean change, in standard errors
    where: str
    bound: float
    moved: float  # the share of chains

    def check(self):
        assert self.moved > 0.5, "the move hardly moved"
        assert self.errors < self.bound, f"{self.where} changed by {self.errors:.1f} standard errors"


def compare(before, after, moved):
    scores = []
    for name in before:
        change = (after[name] - before[name]).double()
        assert change.isfinite().all(), name
        z = change.mean(0).abs() / change.std(0).clamp(min=1e-7) * len(change) ** 0.5
        scores += [(score, f"{name} [{k}]") for k, score in enumerate(z.tolist())]
    return Outcome(*max(scores), bound(len(scores)), moved)


def share_moved(start, end):
    changes = [(new - old).flatten(1).abs() for old, new in zip(start, end, strict=True)]
    return float((torch.cat(changes, 1).amax(1) > 1e-3).double().mean())


@torch.no_grad()
def geweke(case, name, device, method="auto", rounds=4, chains=CHAINS, packed=False, bent=False, **tuning):
    draws = replicates(case, device, chains, packed)
    target, state = draws.fresh_target(), draws.state
    target.bent = bent
    move, rng = move_of(target, name, method, packed), Randomness.seeded(3, target.space.device)
    tuning = draws.tuning(move, **tuning)
    for count in range(rounds):
        y = draw_readings(target.given_parameters(state), state.path, rng)
        target.readings = target.readings._replace(y=y * target.readings.seen)
        if count == 0:
            before = statistics(target, state, draws.other)
        state, _ = move(state, tuning, rng)
    assert torch.equal(state.knots[:, 0, target.known], draws.state.knots[:, 0, target.known])
    assert torch.allclose(target.cells.with_knots(state.path, state.knots), state.path), "stale padding"
    return compare(before, statistics(target, state, draws.other), share_moved(draws.state, state))
