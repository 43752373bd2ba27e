"""Warm-up: in each iteration every move runs and is tuned, and then the stages that are due, in order.

A stage is a function from `Chains` to `Chains`. The paper's method has none. Decisions are taken at the end
of each *window* of 45 iterations, from what the chains did in it, up to `last_decision`. In the usual 150
iterations, or in the 240 of a warm-up with a search, `STAGES` and the moves' tuning come to this:

    usual      search
    all along  all along  learn where the paths lie, and what the data say of each subject's effects
    30 to 105  30 to 180  take a finer table of steps, or none, if the present one is too coarse
               45         let go of the levels' SDs, which have been held at two extremes
    26 to 105  46 to 180  restart any chain that has stalled far from a mode
               135, 180   weigh the chains' solutions and keep the most probable; again if in doubt
    from 26    after it   the chains share their metrics (`moves/tuning.py`)
    90         180        add the moves that the chains' mixing shows them to need
    from 128   from 204   metrics and numbers of leapfrog steps are fixed (`SETTLING` in `moves/move.py`)

`sampling/stopping.py` gives the lengths. The usual 50 of a later resolution have no room for a decision.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from torchlsdem.adaptation.approximating import learn_effects, learn_paths
from torchlsdem.adaptation.chains import WINDOW, Chains, History, Moment, last_decision
from torchlsdem.adaptation.curvature import learn_curvature
from torchlsdem.adaptation.optional_moves import add_needed_moves
from torchlsdem.adaptation.restarts import restart_stalled_chains
from torchlsdem.adaptation.search import search
from torchlsdem.adaptation.tables import CHECK_EVERY, check_table
from torchlsdem.moves.tuning import EARLY, REFIT_EVERY


class Stage(NamedTuple):
    update: Callable[[Chains, Moment], Chains]
    due: Callable[[int], Sequence[int]]  # after which iterations, counted from 1, in a warm-up of that length


def _every(iterations: int) -> Callable[[int], range]:
    return lambda length: range(1, length + 1, iterations)


def _window_ends(length: int) -> range:
    return range(WINDOW, last_decision(length) + 1, WINDOW)


def _add_to_history(chains: Chains, _: Moment) -> Chains:
    return chains._replace(history=chains.history.after(chains.state.theta))


def _clear_history(chains: Chains, _: Moment) -> Chains:
    return chains._replace(history=History(last=chains.state.theta))


STAGES = (
    Stage(learn_effects, _every(REFIT_EVERY)),
    Stage(learn_curvature, _every(REFIT_EVERY)),
    Stage(check_table, lambda length: range(2 * CHECK_EVERY, last_decision(length) + 1, CHECK_EVERY)),
    Stage(learn_paths, _every(1)),
    Stage(restart_stalled_chains, lambda length: range(EARLY + 1, last_decision(length) + 1)),
    Stage(_add_to_history, _every(1)),
    Stage(search, _window_ends),
    Stage(add_needed_moves, lambda length: _window_ends(length)[-1:]),
    Stage(_clear_history, _window_ends),
)


def warmed(chains: Chains, moment: Moment, stages: Sequence[Stage]) -> tuple[Chains, dict[str, Tensor]]:
    """The chains after one more iteration of warm-up, and the acceptance of each move in it."""
    sweep, acceptance = moment.sweep_for(chains.findings), {}
    for name in sweep.order:
        chains, progress = chains.moved(sweep, name, moment.rng).counting(name, moment)
        tuning = sweep.moves[name].adapt(chains.tunings[name], chains.reports[name], progress)
        chains = chains._replace(tunings={**chains.tunings, name: tuning})
        acceptance[name] = chains.reports[name].acceptance
    for stage in stages:
        if moment.done in stage.due(moment.length):
            chains = stage.update(chains, moment)
    return chains, acceptance
