"""A model's families, each with the run of neighbouring indicators that it is computed for at once."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist

from torchlsdem.data import Panel
from torchlsdem.data.names import matching
from torchlsdem.errors import InputError, unknown
from torchlsdem.model.dynamics.usual_priors import around
from torchlsdem.model.families.family import FAMILIES, Arrays, Family, ScaleMixture
from torchlsdem.model.families.normal import NormalNoise
from torchlsdem.model.families.refusals import check_readings
from torchlsdem.model.parameters.coefficients import Declaration


class Group(NamedTuple):
    family: Family
    indicators: slice
    entries: dict[str, slice]  # in each of the family's parameters
    censored: bool  # whether any of its readings may be

    @property
    def is_normal(self) -> bool:
        return isinstance(self.family, NormalNoise) and not self.censored

    @property
    def is_mixture(self) -> bool:
        return isinstance(self.family, ScaleMixture) and not self.censored

    def own(self, p: Mapping[str, Any]) -> dict[str, Any]:
        return {name: p[name][..., entries] for name, entries in self.entries.items()}


class Prediction(NamedTuple):
    """Of new readings, [..., indicator], in their own units."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    probabilities: dict[float, np.ndarray]  # by category, and NaN for an indicator without it


@dataclass(frozen=True)
class Families:
    """Arrays are [..., indicator]. The model sees y = (coded reading − centre) / scale."""

    each: Sequence[Family]
    groups: Sequence[Group]

    @classmethod
    def chosen(cls, names: str | Mapping[str, str], panel: Panel) -> "Families":
        listed = [names if isinstance(names, str) else "normal"] * len(panel.indicators)
        for indicator, name in {} if isinstance(names, str) else names.items():
            if not (found := matching(indicator, panel.indicators)):
                raise unknown("indicator in `family`:", indicator, panel.indicators)
            listed[found[0]] = name
        each = [
            FAMILIES[name].of(np.r_[values, 1 + np.arange(len(panel.categories.get(indicator, ())))])
            for name, indicator, values in zip(listed, panel.indicators, panel.values.T, strict=True)
        ]
        for column, family in enumerate(each):
            check_readings(family, panel, column, is_fitted=False)
        return cls.of(each, panel)

    @classmethod
    def of(cls, each: Sequence[Family], panel: Panel, apart: bool = False) -> "Families":
        """Refuses readings that these families cannot have given. `apart` gives each indicator a group."""
        for column, family in enumerate(each):
            check_readings(family, panel, column, is_fitted=True)
        censored = panel.censored.any(0) | np.isin(panel.indicators, list(panel.limits))
        groups, start, used = [], 0, {"noise_var": 0}
        kinds = zip(each, censored.tolist(), apart * np.arange(len(each)), strict=True)
        for (family, is_censored, _), run in groupby(kinds):
            if is_censored and type(family).log_tail is Family.log_tail:
                raise InputError(f"The {family.name} family has no `log_tail`, which censored readings need.")
            count, entries, used["noise_var"] = len(list(run)), {}, start
            for name, priors in family.declare(np.zeros(1), 0.0, 1.0).items():
                entries[name] = slice(used.get(name, 0), used.get(name, 0) + count * len(priors))
                used[name] = entries[name].stop
            groups.append(Group(family, slice(start, start := start + count), entries, is_censored))
        return cls(each, groups)

    def __iter__(self) -> Iterator[Group]:
        return iter(self.groups)

    def where(self, test: Callable[[Family], Any]) -> np.ndarray:
        return np.array([bool(test(family)) for family in self.each])

    @property
    def continuous(self) -> np.ndarray:
        return self.where(lambda family: family.continuous)

    def coded(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([group.family.coded(values[..., group.indicators]) for group in self], -1)

    def decoded(self, coded: np.ndarray) -> np.ndarray:
        return np.concatenate([group.family.decoded(coded[..., group.indicators]) for group in self], -1)

    def scores(self, y: np.ndarray) -> np.ndarray:
        if self.continuous.all():
            return y
        scores = y.copy()
        for family, column in zip(self.each, scores.T, strict=True):
            if (seen := ~np.isnan(column)).any():
                column[seen] = family.scores(column[seen])
        return scores

    def declare(
        self, indicators: Sequence[str], y: np.ndarray, shifts: np.ndarray, widths: np.ndarray
    ) -> list[Declaration]:
        """Every indicator has an entry in `noise_var`, which is 1 if its family has none."""
        found: dict[str, dict[str, Any]] = {"noise_var": dict.fromkeys(indicators, around(1.0))}
        absent, ordered = set(indicators), []
        for indicator, family, column, *sizes in zip(indicators, self.each, y.T, shifts, widths, strict=True):
            for name, priors in family.declare(column[~np.isnan(column)], *sizes).items():
                labels = (
                    [f"{indicator},{k + 1}" for k in range(len(priors))] if family.categories else [indicator]
                )
                found.setdefault(name, {}).update(zip(labels, priors, strict=True))
                absent -= {indicator} if name == "noise_var" else set()
                ordered += labels[1:]
        options: dict[str, dict[str, Any]] = {
            "noise_var": {"paper": dist.InverseGamma(3.0, 1.0), "absent": sorted(absent), "when_absent": 1.0},
            "threshold": {"ordered": ordered},
        }
        return [
            Declaration(name, "measurement", (len(by),), list(by), list(by.values()), **options.get(name, {}))
            for name, by in found.items()
        ]

    def moments(self, mean: np.ndarray, variance: np.ndarray, p: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """As `Family.moments`."""
        parts = [group.family.moments(*_part(group, mean, variance, p)) for group in self]
        expected, spread = (_joined(each) for each in zip(*parts, strict=True))
        return expected, spread

    def predict(self, mean: np.ndarray, variance: np.ndarray, p: Arrays, probability: float) -> Prediction:
        bands = [group.family.band(*_part(group, mean, variance, p), probability) for group in self]
        low, high = (_joined(each) for each in zip(*bands, strict=True))
        by_category = {value: np.full(mean.shape, np.nan) for value in self.categories}
        for group in self:
            shares = group.family.probabilities(*_part(group, mean, variance, p))
            for k, value in enumerate(group.family.categories):
                by_category[value][..., group.indicators] = shares[..., k]
        return Prediction(self.moments(mean, variance, p)[0], low, high, by_category)

    @property
    def categories(self) -> list[float]:
        return sorted({value for family in self.each for value in family.categories})


def _part(
    group: Group, mean: np.ndarray, variance: np.ndarray, p: Arrays
) -> tuple[np.ndarray, np.ndarray, Arrays]:
    return mean[..., group.indicators], variance[..., group.indicators], group.own(p)


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return np.concatenate([np.broadcast_to(part, (*batch, part.shape[-1])) for part in parts], -1)
