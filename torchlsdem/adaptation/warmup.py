"""Warm-up: in each iteration every move runs and is tuned, and then the stages that are due, in order.

A stage is a function from `Chains` to `Chains`. The paper's method has none. In the default warm-up of 150
iterations, counted from 0, or of 240 with a search, they come to this:

    all along           learn what the data say of each subject's effects, and where the paths lie
    from 30             restart a chain that has stalled, while there is time for it to part from its source
    from 30% to 70%     watch how θ mixes, and then add the moves that it needs
    45                  the search lets go of the levels' SDs, which it has held at two extremes
    125, 155 and 185    it weighs the chains' solutions, as watched from 95 on, until none is in doubt
    from 85%            only the step sizes still change (`moves.move.SETTLING`)
"""

from collections.abc import Callable, Container
from typing import NamedTuple

from torch import Tensor

from torchlsdem.adaptation import search
from torchlsdem.adaptation.approximating import PROBES, learn_effects, learn_paths
from torchlsdem.adaptation.chains import Chains, Moment
from torchlsdem.adaptation.optional_moves import add_needed_moves
from torchlsdem.adaptation.restarts import restart_stalled_chains

WATCHED = (0.3, 0.7)  # the part of warm-up whose mixing is judged. What is then added is tuned in the rest
TO_PART = 45  # iterations, which are time enough for two chains from one state in a longer warm-up too


class Stage(NamedTuple):
    update: Callable[[Chains, Moment], Chains]
    iterations: Callable[[int], Container[int]]  # at which it is due, in a warm-up of that length


def watch(chains: Chains, moment: Moment) -> Chains:
    opens = search.SETTLED if chains.findings.searching else WATCHED[0] * moment.length
    return chains._replace(history=chains.history.after(chains.state.theta, moment.iteration < opens))


STAGES = (
    Stage(learn_effects, lambda length: range(0, length, max(2, length // PROBES))),
    Stage(learn_paths, range),
    Stage(restart_stalled_chains, lambda length: range(30, length - TO_PART)),
    Stage(watch, range),
    Stage(add_needed_moves, lambda length: [int(WATCHED[1] * length)]),
    Stage(search.release, lambda _: [search.RELEASE]),
    Stage(search.weigh, lambda _: search.WEIGHINGS),
)


def warmed(chains: Chains, moment: Moment, stages: tuple[Stage, ...]) -> tuple[Chains, dict[str, Tensor]]:
    """After one iteration. Also the acceptance of each move."""
    sweep, acceptance = moment.sweep_for(chains.findings), {}
    for name in sweep.order:
        chains, progress = chains.moved(sweep, name, moment.rng).counting(name, moment)
        tuning = sweep.moves[name].adapt(chains.tunings[name], chains.reports[name], progress)
        chains = chains._replace(tunings={**chains.tunings, name: tuning})
        acceptance[name] = chains.reports[name].acceptance
    for stage in stages:
        if moment.iteration in stage.iterations(moment.length):
            chains = stage.update(chains, moment)
    return chains, acceptance
