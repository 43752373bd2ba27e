"""Warm-up: in each iteration every move runs and is tuned, and then the stages that are due, in order.

A stage is a function from `Chains` to `Chains`. The paper's method has none. Decisions are taken at the end
of each *window* of 45 iterations, from what the chains did in it, for as long as a whole window is left in
which to recover. In the usual 150 iterations, or 240 with a search, `STAGES` comes to this:

    all along               learn where the paths lie, and what the data say of each subject's effects
    from 26                 the chains share their metrics (`moves/tuning.py`), unless they are searching
    26 to 105, or to 195    restart any chain that has stalled far from a mode
    45                      the search lets go of the levels' SDs, which it has held at two extremes
    135, and 180 if in doubt  the search weighs the chains' solutions, keeps the most probable, and ends
    90, or 180              add the moves that the chains' mixing shows them to need
    in the last 15%         metrics are fixed, and only step sizes still change (`moves/move.py`)

Each later resolution has a short warm-up, in which only the moves' tuning and the first line run.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from torchlsdem.adaptation.approximating import learn_effects, learn_paths
from torchlsdem.adaptation.chains import WINDOW, Chains, History, Moment
from torchlsdem.adaptation.optional_moves import add_needed_moves
from torchlsdem.adaptation.restarts import restart_stalled_chains
from torchlsdem.adaptation.search import search
from torchlsdem.moves.tuning import EARLY, REFIT_EVERY


class Stage(NamedTuple):
    update: Callable[[Chains, Moment], Chains]
    due: Callable[[int], Sequence[int]]  # after which iterations, counted from 1, in a warm-up of that length


def _every(iterations: int) -> Callable[[int], range]:
    return lambda length: range(1, length + 1, iterations)


def _window_ends(length: int) -> range:
    return range(WINDOW, length - WINDOW + 1, WINDOW)


def _add_to_history(chains: Chains, _: Moment) -> Chains:
    return chains._replace(history=chains.history.after(chains.state.theta))


def _clear_history(chains: Chains, _: Moment) -> Chains:
    return chains._replace(history=History(last=chains.state.theta))


STAGES = (
    Stage(learn_effects, _every(REFIT_EVERY)),
    Stage(learn_paths, _every(1)),
    Stage(restart_stalled_chains, lambda length: range(EARLY + 1, length - WINDOW + 1)),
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
