"""How long to sample at each resolution, and when to go on to the next.

Every answer is a function of the settings and the draws so far, never of the clock or of earlier answers.
That is why a seed fixes a run, and why a resumed run decides as the unbroken one would have.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from torchlsdem.adaptation.search import SEARCHING_WARMUP
from torchlsdem.diagnostics import convergence
from torchlsdem.diagnostics.resolution_draws import ResolutionDraws
from torchlsdem.diagnostics.verdict import USUAL_FINAL_DRAWS
from torchlsdem.sampling.settings import Settings

FIRST_WARMUP = {"auto": 150, "paper": 1000}
FOR_EACH_COORDINATE, LONGEST_WARMUP = 2, 300  # A large metric takes longer to learn.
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
# Many short chains begin with these, and under the default method have this pilot.
SHORT_MILESTONES, SHORT_PILOT = (16, 24, 32, 48, 64, 100, 150, 200), 24
# From so many draws on, a run must be at half the pace that would reach its ESS by the last milestone. One
# slow excursion can halve the estimate.
PATIENCE, SLOWEST_PACE = 1000, 0.5 * convergence.MIN_ESS / MILESTONES[-1]
AMPLE_DRAWS, AMPLE_ESS = 5000, 1000  # past either, no more is drawn just to bound the step's bias
TRUSTED_ESS = 50  # under which a Monte Carlo error is itself a guess, and counts double

Samples = Sequence[ResolutionDraws]  # one for each resolution so far, the coarsest first


@dataclass(frozen=True)
class StoppingRule:
    settings: Settings
    last: int  # the finest resolution allowed
    exact: bool = False  # whether the step has no bias
    can_go_back: bool = False  # whether the resolution before the newest can still be sampled
    is_nested: bool = False  # whether the chains are many, and began in superchains

    @property
    def milestones(self) -> tuple[int, ...]:
        return SHORT_MILESTONES * self.is_nested + MILESTONES

    @property
    def pilot(self) -> int:
        method = self.settings.method
        return SHORT_PILOT if self.is_nested and method == "auto" else PILOT_DRAWS[method]

    def _next_milestone(self, kept: int) -> int:
        return next((count for count in self.milestones if count > kept), kept)

    def warmup(self, resolution: int, searches: bool = False, coordinates: int = 0) -> int:
        if self.settings.warmup is not None:
            return self.settings.warmup
        if searches:
            return SEARCHING_WARMUP
        if resolution > 1:
            return LATER_WARMUP[self.settings.method]
        coordinates = 0 if self.is_nested else coordinates  # Together they learn a metric soon enough.
        return max(FIRST_WARMUP[self.settings.method], min(FOR_EACH_COORDINATE * coordinates, LONGEST_WARMUP))

    def given_draws(self, resolution: int) -> int | None:
        draws = self.settings.draws
        return draws[resolution - 1] if isinstance(draws, tuple) else draws

    def expected_draws(self, resolution: int) -> int:
        """A forecast, from which the sampler thins its pool."""
        usual = self.pilot if resolution < self.last else USUAL_FINAL_DRAWS
        return self.given_draws(resolution) or usual

    def draws_wanted(self, samples: Samples) -> int:
        """The draws that the newest resolution needs before asking again. If it has them, it is done."""
        sample, pilot = samples[-1], self.pilot
        if given := self.given_draws(sample.resolution):
            return given
        if self._must_refine(sample.resolution) or (
            self._may_refine(sample.resolution) and sample.kept < pilot
        ):
            return max(pilot, sample.kept)
        if sample.kept in (pilot, *self.milestones) and (
            self._is_going_back(samples) or self.should_refine(samples)
        ):
            return sample.kept
        if self.gives_up(sample):
            return sample.kept
        if self._has_converged(sample):
            has_budget = sample.kept < AMPLE_DRAWS and sample.judged()["ess_bulk"].min() < AMPLE_ESS
            is_my_turn = has_budget and self._is_in_doubt(samples) and samples[-2].kept >= sample.kept
            return self._next_milestone(sample.kept) if is_my_turn else sample.kept
        return self._next_milestone(sample.kept)

    def gives_up(self, sample: ResolutionDraws) -> bool:
        """Whether more draws would be wasted: the chains have settled apart, or mix far too slowly."""
        is_pilot = self._may_refine(sample.resolution) and sample.kept == self.pilot
        if not (is_pilot or sample.kept in self.milestones):
            return False
        is_slow = sample.kept >= PATIENCE and not is_pilot
        pace = SLOWEST_PACE * (self.settings.chains / Settings.chains if self.is_nested else 1)
        is_slow = is_slow and not sample.judged()["ess_bulk"].min() >= pace * sample.kept
        return is_slow or len(sample.solutions()) > 1

    def coarser_draws_wanted(self, samples: Samples) -> int:
        """The same for the resolution before, once the newest is done. More draws sharpen their shift."""
        coarse, fine = samples[-2:]
        is_my_turn = self._is_going_back(samples) or (
            coarse.kept < fine.kept
            and self._has_converged(fine)
            and self._is_in_doubt(samples)
            and not self.should_refine(samples)
        )
        return self._next_milestone(coarse.kept) if is_my_turn else coarse.kept

    def should_refine(self, samples: Samples) -> bool:
        """Whether another resolution follows the newest, which has all its draws."""
        sample, settings = samples[-1], self.settings
        if settings.resolutions == "auto" and settings.draws is None and self.gives_up(sample):
            return False
        if self._must_refine(sample.resolution):
            return True
        if not self._may_refine(sample.resolution):
            return False
        return sample.stiffness > convergence.MAX_STIFFNESS or bool(_shifts(samples)["moving"].any())

    def only_leads(self, resolution: int) -> bool:
        """Whether that resolution is a short pilot for the next."""
        return self._must_refine(resolution) and not self.given_draws(resolution)

    def _may_refine(self, resolution: int) -> bool:
        return resolution < self.last and not (self.exact and self.settings.resolutions == "auto")

    def _must_refine(self, resolution: int) -> bool:
        """Under "auto" only the first resolution is sure of a successor: it has nothing to compare with."""
        return self._may_refine(resolution) and (self.settings.resolutions != "auto" or resolution == 1)

    def _has_converged(self, sample: ResolutionDraws) -> bool:
        return sample.kept in self.milestones and sample.converged

    @property
    def _compares(self) -> bool:
        return self.can_go_back and not self.exact and self.settings.draws is None

    def _is_in_doubt(self, samples: Samples) -> bool:
        """Whether the step can be called neither fine nor too long."""
        return (
            self._compares
            and not convergence.is_fine(shifts := _shifts(samples))
            and not shifts["moving"].any()
        )

    def _is_going_back(self, samples: Samples) -> bool:
        """Whether the resolution before is between two decisions."""
        return self._compares and samples[-2].kept not in (self.pilot, *self.milestones)


def _shifts(samples: Samples) -> pd.DataFrame:
    tables = (sample.judged() for sample in samples[-2:])
    coarse, fine = (t.assign(mcse=t["mcse"] * (2 - (t["ess_bulk"] >= TRUSTED_ESS))) for t in tables)
    return convergence.step_bias(coarse, fine)
