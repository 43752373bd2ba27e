"""What the scheduler tells of a run as it goes. Draws have left the device by then, and cannot be changed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchlsdem.diagnostics.resolution_draws import ResolutionDraws
from torchlsdem.sampling.settings import Settings


@dataclass(frozen=True)
class Outset:
    """Where a run begins, or where a resumed run takes up again."""

    settings: Settings
    labels: pd.DataFrame  # a row for each entry on the last axis of a batch's draws
    resolution: int
    iteration: int  # iterations already done at this resolution, warm-up included
    warm_start_losses: Sequence[float]  # of a network's optimiser; empty when resuming
    coarser_iterations: Sequence[int] = ()  # those done at each earlier resolution


@dataclass(frozen=True)
class Batch:
    """Consecutive iterations at one resolution, all in warm-up or all after it."""

    resolution: int
    warming: bool
    iteration: int  # iterations done at this resolution, warm-up and this batch included
    planned: int  # iterations now planned at this resolution; grows if the draws have not converged
    draws: np.ndarray  # [chain, iteration, label], read-only
    acceptance: dict[str, float]  # by move, for those that ran
    log_density: np.ndarray  # [chain], after the last iteration
    seconds: float
    _sample: ResolutionDraws

    @property
    def last(self) -> bool:
        """Whether this batch completes what is planned at its resolution."""
        return self.iteration == self.planned

    def kept_draws(self) -> np.ndarray:
        """This resolution's draws so far, [chain, draw, label]. There are none in warm-up."""
        return self._sample.draws.copy() if self._sample.kept else self.draws[:, :0]

    def statistics(self) -> pd.DataFrame:
        """Mean, sd, mcse, ess_bulk and r_hat of the kept draws. Too slow to call for every batch."""
        return self._sample.statistics().copy() if self._sample.kept else pd.DataFrame()
