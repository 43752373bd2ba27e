"""How long to sample at each resolution, and when to go on to the next.

Every answer is a function of the settings and the draws so far, never of the clock or of earlier answers.
That is why a seed fixes a run, and why a resumed run decides as the unbroken one would have.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from torchlsdem.sampling import diagnostics
from torchlsdem.sampling.level import Level
from torchlsdem.sampling.settings import Settings

FIRST_WARMUP = {"auto": 400, "paper": 1000}
LATER_WARMUP = {"auto": 100, "paper": 300}
# Draws at a level that only leads to the next. Under the paper's method they fill the next level's pool.
PILOT_DRAWS = {"auto": 250, "paper": 1000}
# The final level's convergence is judged at these counts of draws a chain.
MILESTONES = (500, 750, 1000, 1250, 1500, 2000, 2500, 3000, 4000, 5000, 7500, 10_000, 15_000, 20_000)
PATIENCE, PROMISING_ESS = (
    5000,
    50,
)  # a run goes past this only with this ESS. One slow excursion can halve the estimate
USUAL_FINAL_DRAWS = 1000
USUAL_FINAL_ESS = 500  # by which R-hat has met its target too


@dataclass(frozen=True)
class Schedule:
    settings: Settings
    last: int  # the finest resolution allowed

    def warmup(self, resolution: int) -> int:
        if self.settings.warmup is not None:
            return self.settings.warmup
        return (FIRST_WARMUP if resolution == 1 else LATER_WARMUP)[self.settings.method]

    def given_draws(self, resolution: int) -> int | None:
        draws = self.settings.draws
        return draws[resolution - 1] if isinstance(draws, tuple) else draws

    def expected_draws(self, resolution: int) -> int:
        """A forecast, from which the sampler thins its pool and decides whether compiling pays."""
        usual = PILOT_DRAWS[self.settings.method] if resolution < self.last else USUAL_FINAL_DRAWS
        return self.given_draws(resolution) or usual

    def draws_wanted(self, levels: Sequence[Level]) -> int:
        """The draws that the newest level should reach before asking again. If it has them, it is done."""
        level = levels[-1]
        if given := self.given_draws(level.resolution):
            return given
        pilot = PILOT_DRAWS[self.settings.method]
        if self._must_refine(level.resolution):
            return max(pilot, level.kept)
        undecided = level.resolution < self.last
        if undecided and (
            level.kept < pilot or (level.kept in (pilot, *MILESTONES) and _still_moving(levels))
        ):
            return max(pilot, level.kept)
        if level.kept in MILESTONES and diagnostics.unconverged(level.statistics()).empty:
            return level.kept
        if level.kept == PATIENCE and not level.statistics()["ess_bulk"].min() >= PROMISING_ESS:
            return level.kept
        return next((count for count in MILESTONES if count > level.kept), level.kept)

    def draws_to_come(self, levels: Sequence[Level]) -> int:
        """A forecast from the ESS so far, if the newest level has just been extended. Otherwise 0."""
        level = levels[-1]
        is_review = level.kept in (PILOT_DRAWS[self.settings.method], *MILESTONES)
        if self.given_draws(level.resolution) or not is_review or self.draws_wanted(levels) == level.kept:
            return 0
        ess = level.statistics()["ess_bulk"].min()
        needed = level.kept * USUAL_FINAL_ESS / ess if ess > 0 else 0
        return int(min(max(needed, 2 * level.kept), MILESTONES[-1])) - level.kept

    def should_refine(self, levels: Sequence[Level]) -> bool:
        """Whether another resolution follows the newest level, which has all its draws."""
        resolution = levels[-1].resolution
        return self._must_refine(resolution) or (resolution < self.last and _still_moving(levels))

    def _must_refine(self, resolution: int) -> bool:
        """Under "auto" only the first resolution is sure of a successor: it has nothing to compare with."""
        return resolution < self.last and (self.settings.resolutions != "auto" or resolution == 1)


def _still_moving(levels: Sequence[Level]) -> bool:
    return bool(diagnostics.step_bias(levels[-2].statistics(), levels[-1].statistics())["moving"].any())
