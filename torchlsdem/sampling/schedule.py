"""How long to sample at each resolution, and when to go on to the next.

Every answer is a function of the settings and the draws so far, never of the clock or of earlier answers.
That is why a seed fixes a run, and why a resumed run decides as the unbroken one would have.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from torchlsdem.sampling import diagnostics
from torchlsdem.sampling.resolution import ResolutionDraws
from torchlsdem.sampling.settings import Settings

FIRST_WARMUP = {"auto": 150, "paper": 1000}
LATER_WARMUP = {"auto": 50, "paper": 300}
# Draws at a resolution that only leads to the next. Under the paper's method they fill the next one's pool.
PILOT_DRAWS = {"auto": 100, "paper": 1000}
# Decisions are taken at these counts of draws a chain.
MILESTONES = (
    250,
    300,
    350,
    400,
    500,
    600,
    750,
    1000,
    1250,
    1500,
    2000,
    2500,
    3000,
    4000,
    5000,
    7500,
    10_000,
    15_000,
    20_000,
)
# A run goes past so many draws only with this ESS. One slow excursion can halve the estimate.
PATIENCE, PROMISING_ESS = 5000, 50
AMPLE_ESS = 1000  # past which no more is drawn just to bound the step's bias
TRUSTED_ESS = 50  # under which a Monte Carlo error is itself a guess, and counts double
USUAL_FINAL_DRAWS = 1000

Levels = Sequence[ResolutionDraws]


@dataclass(frozen=True)
class Schedule:
    settings: Settings
    last: int  # the finest resolution allowed
    exact: bool = False  # whether the step has no bias
    can_go_back: bool = False  # whether the resolution before the newest can still be sampled

    def warmup(self, resolution: int) -> int:
        if self.settings.warmup is not None:
            return self.settings.warmup
        return (FIRST_WARMUP if resolution == 1 else LATER_WARMUP)[self.settings.method]

    def given_draws(self, resolution: int) -> int | None:
        draws = self.settings.draws
        return draws[resolution - 1] if isinstance(draws, tuple) else draws

    def expected_draws(self, resolution: int) -> int:
        """A forecast, from which the sampler thins its pool."""
        usual = PILOT_DRAWS[self.settings.method] if resolution < self.last else USUAL_FINAL_DRAWS
        return self.given_draws(resolution) or usual

    def draws_wanted(self, levels: Levels) -> int:
        """The draws that the newest resolution needs before asking again. If it has them, it is done."""
        level, pilot = levels[-1], PILOT_DRAWS[self.settings.method]
        if given := self.given_draws(level.resolution):
            return given
        if self._must_refine(level.resolution) or (self._may_refine(level.resolution) and level.kept < pilot):
            return max(pilot, level.kept)
        if level.kept in (pilot, *MILESTONES) and (self._is_going_back(levels) or self.should_refine(levels)):
            return level.kept
        if self._has_converged(level):
            has_budget = level.kept < PATIENCE and level.statistics()["ess_bulk"].min() < AMPLE_ESS
            is_my_turn = has_budget and self._is_in_doubt(levels) and levels[-2].kept >= level.kept
            return _next_milestone(level.kept) if is_my_turn else level.kept
        if level.kept == PATIENCE and not level.statistics()["ess_bulk"].min() >= PROMISING_ESS:
            return level.kept
        return _next_milestone(level.kept)

    def coarser_draws_wanted(self, levels: Levels) -> int:
        """The same for the resolution before, once the newest is done. More draws sharpen their shift."""
        coarse, fine = levels[-2:]
        is_my_turn = self._is_going_back(levels) or (
            coarse.kept < fine.kept
            and self._has_converged(fine)
            and self._is_in_doubt(levels)
            and not self.should_refine(levels)
        )
        return _next_milestone(coarse.kept) if is_my_turn else coarse.kept

    def should_refine(self, levels: Levels) -> bool:
        """Whether another resolution follows the newest, which has all its draws."""
        level = levels[-1]
        if self._must_refine(level.resolution):
            return True
        if not self._may_refine(level.resolution):
            return False
        return level.stiffness > diagnostics.MAX_STIFFNESS or bool(_shifts(levels)["moving"].any())

    def _may_refine(self, resolution: int) -> bool:
        return resolution < self.last and not (self.exact and self.settings.resolutions == "auto")

    def _must_refine(self, resolution: int) -> bool:
        """Under "auto" only the first resolution is sure of a successor: it has nothing to compare with."""
        return self._may_refine(resolution) and (self.settings.resolutions != "auto" or resolution == 1)

    def _has_converged(self, level: ResolutionDraws) -> bool:
        return level.kept in MILESTONES and diagnostics.unconverged(level.statistics()).empty

    @property
    def _compares(self) -> bool:
        return self.can_go_back and not self.exact and self.settings.draws is None

    def _is_in_doubt(self, levels: Levels) -> bool:
        """Whether the step can be called neither fine nor too long."""
        return (
            self._compares
            and not diagnostics.is_fine(shifts := _shifts(levels))
            and not shifts["moving"].any()
        )

    def _is_going_back(self, levels: Levels) -> bool:
        """Whether the resolution before is between two decisions."""
        return self._compares and levels[-2].kept not in (PILOT_DRAWS[self.settings.method], *MILESTONES)


def _next_milestone(kept: int) -> int:
    return next((count for count in MILESTONES if count > kept), kept)


def _shifts(levels: Levels) -> pd.DataFrame:
    tables = (level.statistics() for level in levels[-2:])
    coarse, fine = (t.assign(mcse=t["mcse"] * (2 - (t["ess_bulk"] >= TRUSTED_ESS))) for t in tables)
    return diagnostics.step_bias(coarse, fine)
