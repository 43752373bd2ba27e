"""The density of the readings given the states.

Tensors are [chain, row, lane, repeat, indicator]. `repeat` counts readings that share a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlsdem.engine import algebra
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.dynamics.sde import Named
from torchlsdem.model.evaluation import Clusters, DesignPoints, Values
from torchlsdem.model.families.family import Family, ScaleMixture
from torchlsdem.model.families.groups import Families
from torchlsdem.model.families.normal import NormalNoise
from torchlsdem.paths.gaussian import Information


class Readings(NamedTuple):
    design_points: DesignPoints
    y: Tensor  # 0 where there is none. The chain axis has length 1, or gives each chain its own data
    seen: Tensor  # 1 or 0
    side: Tensor | None = None  # −1 or 1 where y is a limit that the reading is at or past, and else 0
    # A `ScaleMixture` is normal given these factors of its precision. They are 0 where there is no reading.
    mixing: Tensor | None = None


class Term(NamedTuple):
    """The readings of one group of indicators: either those that are censored, or the others."""

    family: Family
    indicators: slice
    p: Named
    y: Tensor
    weight: Tensor
    side: Tensor | None

    def log_density(self, mean: Tensor) -> Tensor:
        if self.side is None:
            return self.weight * self.family.log_density(self.y, mean, self.p)
        return self.weight * self.family.log_tail(self.y, self.side, mean, self.p)

    def stand_in(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """Not yet weighted."""
        if self.side is None:
            return self.family.stand_in(self.y, mean, self.p)
        return self.family.tail_stand_in(self.y, self.side, mean, self.p)


@dataclass(frozen=True)
class Measurement:
    """The factor model at some readings."""

    families: Families
    intercept: Tensor
    loading: Tensor  # with a last axis for the factor
    own: dict[str, Tensor]  # the families' parameters
    clusters: Clusters | None

    @classmethod
    def build(cls, values: Values, design_points: DesignPoints) -> "Measurement":
        own = {name: values.at(design_points, name, 3) for name in values.evaluator.names("measurement")}
        evaluator = values.evaluator
        return cls(
            evaluator.problem.families, own.pop("intercept"), own.pop("loading"), own, evaluator.clusters
        )

    def _own_loadings(self, clusters: Clusters) -> Tensor:
        return self.loading.flatten(-2).index_select(-1, clusters.loadings)

    @property
    def p(self) -> dict[str, Tensor]:
        """An indicator without noise gives known states, and is never `seen`. Any variance will do for it."""
        variance = self.own["noise_var"]
        return self.own | {"noise_var": torch.where(variance == 0, 1, variance)}

    def mean(self, x: Tensor) -> Tensor:
        if clusters := self.clusters:
            return (
                self.intercept
                + self._own_loadings(clusters) * x.index_select(-1, clusters.factors)[..., None, :]
            )
        return self.intercept + algebra.total(self.loading * x[..., None, None, :])

    def terms(self, readings: Readings) -> Iterator[Term]:
        p = self.p
        for group in self.families:
            family, at, own = group.family, group.indicators, Named(group.own(p))
            y, weight = readings.y[..., at], readings.seen[..., at]
            if readings.mixing is not None and isinstance(family, ScaleMixture):
                family, weight = NormalNoise(), readings.mixing[..., at]
            if group.censored and readings.side is not None:
                side = readings.side[..., at]
                weight = weight * (1 - side.abs())
                yield Term(group.family, at, own, y, side.abs(), side)
            yield Term(family, at, own, y, weight, None)

    def log_density(self, readings: Readings, x: Tensor) -> Tensor:
        """[chain, row, lane]. Given `mixing`, it is right only as a function of x."""
        mean = self.mean(x)
        first, *rest = (
            term.log_density(mean[..., term.indicators]).sum((-2, -1)) for term in self.terms(readings)
        )
        return sum(rest, first)

    def stand_in(self, readings: Readings, x: Tensor) -> Information:
        """The log density as a Gaussian about x."""
        mean, parts = self.mean(x), []
        for term in self.terms(readings):
            precision, slope = term.stand_in(mean[..., term.indicators])
            if clusters := self.clusters:
                loading = self._own_loadings(clusters)[..., term.indicators]
                ends = term.indicators.start, mean.shape[-1] - term.indicators.stop
                each = term.weight * (precision * loading.square()), term.weight * slope * loading
                precision, score = (clusters.totals(pad(algebra.total(part.mT), ends)) for part in each)
                parts.append(Information(algebra.diagonal_matrix(precision), score))
                continue
            loading = self.loading[..., term.indicators, :]
            curvature = precision[..., None, None] * (loading[..., None] * loading[..., None, :])
            score = (term.weight * slope)[..., None] * loading
            parts.append(
                Information((term.weight[..., None, None] * curvature).sum((-4, -3)), score.sum((-3, -2)))
            )
        return reduce(Information.plus, parts)

    def mixing_law(self, readings: Readings, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, laws = self.mean(x), []
        for group in self.families:
            y, own = readings.y[..., group.indicators], mean[..., group.indicators]
            if isinstance(group.family, ScaleMixture):
                laws.append(group.family.mixing_law(y, own, Named(group.own(self.p))))
            else:
                laws.append((torch.ones_like(y + own),) * 2)
        shape, rate = (torch.cat(parts, -1) for parts in zip(*laws, strict=True))
        return shape, rate

    def draw(self, x: Tensor, rng: Randomness) -> Tensor:
        """With no censoring."""
        mean = self.mean(x)
        return torch.cat(
            [g.family.draw(mean[..., g.indicators], Named(g.own(self.own)), rng) for g in self.families], -1
        )

    def discrepancy(self, readings: Readings, x: Tensor) -> Tensor:
        """[chain]: the paper's χ². A censored reading counts as its limit."""
        mean = self.mean(x)
        first, *rest = (
            (weight * family.discrepancy(y, mean[..., at], p)).sum((1, 2, 3, 4))
            for family, at, p, y, weight, _ in self.terms(readings._replace(side=None))
        )
        return sum(rest, first)
