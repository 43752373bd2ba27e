"""The factor model y = intercept + loading x + noise: its structure, default priors and identification."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyro.distributions as dist
import torch

from torchlsdem.errors import InputError
from torchlsdem.model.blocks import Block, Declaration
from torchlsdem.model.builtin import VAGUE, around, level_prior
from torchlsdem.model.dynamics import Dynamics, Scales
from torchlsdem.model.model import Model
from torchlsdem.model.names import unknown


@dataclass(frozen=True)
class Structure:
    """Which indicators load on which factors."""

    indicators: Sequence[str]
    factors: Sequence[str]
    pattern: np.ndarray  # [indicator, factor]
    markers: Mapping[int, int]  # each observed factor's first indicator

    @classmethod
    def build(cls, model: Model, indicators: Sequence[str]) -> "Structure":
        states, factors = model.dynamics.states, model.factors
        if factors is None:
            one_each = states == len(indicators) > 1
            factors = {name: [name] for name in indicators} if one_each else {"factor": list(indicators)}
        if states not in (None, len(factors)):
            raise InputError(
                f"{type(model.dynamics).__name__} has {states} state(s), but the model has {len(factors)} "
                "factor(s). List the states in order in `factors`, each with its indicators, or with [] if "
                "it has none."
            )
        pattern = np.zeros((len(indicators), len(factors)), bool)
        markers: dict[int, int] = {}
        folded = [name.strip().casefold() for name in indicators]
        for factor, names in enumerate(factors.values()):
            for name in names:
                if name.strip().casefold() not in folded:
                    raise unknown("indicator in `factors`:", name, indicators)
                row = indicators.index(name) if name in indicators else folded.index(name.strip().casefold())
                pattern[row, factor] = True
                markers.setdefault(factor, row)
        if unused := [name for name, row in zip(indicators, pattern, strict=True) if not row.any()]:
            raise InputError(
                f"{', '.join(unused)} loads on no factor. Add it to `factors`, or do not read it."
            )
        return cls(indicators, list(factors), pattern, markers)

    @property
    def has_hidden(self) -> bool:
        """Whether some state has no indicator."""
        return len(self.markers) < len(self.factors)

    def vector_labels(self) -> list[str]:
        return list(self.factors) if len(self.factors) > 1 else [""]

    def matrix_labels(self) -> list[str]:
        return [f"{a},{b}" for a in self.factors for b in self.factors] if len(self.factors) > 1 else [""]


def declare_measurement(
    model: Model, structure: Structure, y: np.ndarray, scales: Scales
) -> list[Declaration]:
    """`y` is [row, indicator], on the model's scale."""
    names, (p, q) = structure.indicators, structure.pattern.shape
    mean, spread = torch.as_tensor(np.nanmean(y, 0)), torch.as_tensor(np.nanstd(y, 0)).clamp(min=1e-12)
    labels = np.array(
        [[f"{name},{factor}" if q > 1 else name for factor in structure.factors] for name in names]
    )
    guess = torch.as_tensor(_loading_guess(structure, y))
    units = spread[:, None] / scales.spread
    shift = (units * scales.centre.abs() * torch.as_tensor(structure.pattern)).sum(1)
    anchored = "intercept" not in model.formulas and "intercept" not in model.random
    declarations = [
        Declaration(
            "intercept",
            "measurement",
            (p,),
            names,
            dist.Normal(mean - guess @ scales.centre, 2.5 * spread + shift),
            VAGUE,
            preset={names[row]: 0.0 for row in structure.markers.values() if anchored},
        ),
        Declaration(
            "loading",
            "measurement",
            (p, q),
            labels.ravel().tolist(),
            dist.Normal(guess, 2 * units),
            VAGUE,
            preset={str(labels[row, factor]): 1.0 for factor, row in structure.markers.items()},
            absent=labels[~structure.pattern].tolist(),
        ),
        Declaration(
            "noise_var", "measurement", (p,), names, around(0.25 * spread**2), dist.InverseGamma(3.0, 1.0)
        ),
    ]
    if model.noise == "student_t":
        declarations.append(Declaration("noise_df", "measurement", (p,), names, around(8.0, 0.8)))
    return declarations


def declare_initial(structure: Structure, scales: Scales) -> tuple[Declaration, Declaration]:
    labels, shape = structure.vector_labels(), (scales.q,)
    return (
        Declaration("initial_mean", "initial", shape, labels, level_prior(scales), VAGUE),
        Declaration(
            "initial_var", "initial", shape, labels, around(scales.spread**2), dist.InverseGamma(3.0, 1.0)
        ),
    )


def _loading_guess(structure: Structure, y: np.ndarray) -> np.ndarray:
    """Each indicator's slope on its factors' markers, shared among its factors."""
    centred = np.nan_to_num(y - np.nanmean(y, 0))
    guess = np.zeros(structure.pattern.shape)
    for factor, row in structure.markers.items():
        # Not `@`, whose rounding would depend on the number of threads, and every draw with it.
        products = (centred * centred[:, [row]]).sum(0)
        guess[:, factor] = products / max(products[row], 1e-300)
    return guess * structure.pattern / structure.pattern.sum(1, keepdims=True)


def check_identified(structure: Structure, dynamics: Dynamics, blocks: Mapping[str, Block]) -> None:
    """Refuse a model in which the states could be shifted, scaled or mixed without changing the fit."""
    if not dynamics.scale_free:
        return
    observed = list(structure.markers)
    loadings = blocks["loading"].constants[:, 0].reshape(structure.pattern.shape)[:, observed]
    generic = np.where(np.isnan(loadings), np.random.default_rng(0).uniform(1, 2, loadings.shape), loadings)
    for column, factor in enumerate(observed):
        if np.linalg.matrix_rank(generic[~np.isnan(loadings[:, column])]) < len(observed):
            raise InputError(
                f"The factor {structure.factors[factor]!r} is not identified: mixing it with another factor "
                "fits the data equally well. In `factors`, give each factor a first indicator that loads on "
                "no other, or fix cross-loadings in `fixed`."
            )
    for factor, name in enumerate(structure.factors):
        levels = [blocks[level].constants[factor, 0] for level in dynamics.levels]
        if factor in structure.markers:
            intercepts = blocks["intercept"].constants[structure.pattern[:, factor], 0]
            if np.isnan([*levels, *intercepts]).all():
                level = dynamics.levels[0] if dynamics.levels else "intercept"
                raise InputError(
                    f"The level of the factor {name!r} is not identified: `intercept` has a formula or is "
                    f"random, so it can stand in for it. Add fixed = {{ {level} = {{ Intercept = 0 }} }}."
                )
        elif "rate" in blocks and not _has_unit(factor, blocks["rate"], len(structure.factors)):
            raise InputError(
                f"The factor {name!r} has no indicator, so nothing gives it a unit. Fix its effect on "
                "another "
                f'factor, as in fixed = {{ rate = {{ "{structure.factors[observed[0]]},{name}" = -1 }} }} '
                "for a velocity, and its level."
            )


def _has_unit(factor: int, rate: Block, q: int) -> bool:
    fixed = np.nan_to_num(rate.constants[:, 0]).reshape(q, q) * (1 - np.eye(q))
    return bool(fixed[factor].any() or fixed[:, factor].any())


def bartlett_scores(structure: Structure, blocks: Mapping[str, Block], y: np.ndarray) -> np.ndarray:
    """[row, factor], from a maximum-likelihood factor analysis (EM) of all readings. NaN if undetermined."""
    seen, (p, q) = ~np.isnan(y), structure.pattern.shape
    mean = np.nanmean(y, 0)
    centred = np.where(seen, y - mean, 0)
    covariance = centred.T @ centred / np.maximum(seen.T.astype(float) @ seen, 1)
    fixed = blocks["loading"].constants[:, 0].reshape(p, q)
    loading = np.where(np.isnan(fixed), _loading_guess(structure, y), fixed)
    noise, variance = np.diag(covariance) / 2, np.eye(q) * np.diag(covariance).mean() / 2
    for _ in range(500):
        gain = variance @ loading.T @ np.linalg.inv(loading @ variance @ loading.T + np.diag(noise))
        cross, variance = (
            covariance @ gain.T,
            variance - gain @ loading @ variance + gain @ covariance @ gain.T,
        )
        for row, free in enumerate(np.isnan(fixed)):
            rest = cross[row, free] - variance[np.ix_(free, ~free)] @ loading[row, ~free]
            loading[row, free] = np.linalg.solve(variance[np.ix_(free, free)], rest)
        noise = np.diag(covariance - 2 * loading @ cross.T + loading @ variance @ loading.T)
        noise = np.maximum(noise, 1e-4 * np.diag(covariance))
    weighted = seen[:, :, None] * loading / noise[:, None]
    information = loading.T @ weighted
    scores = (np.linalg.pinv(information) @ (centred[:, None] @ weighted).swapaxes(1, 2))[..., 0]
    scores[np.linalg.matrix_rank(information) < q] = np.nan
    for factor, row in structure.markers.items():
        scores[:, factor] += (mean[row] - np.nan_to_num(blocks["intercept"].constants[row, 0])) / loading[
            row, factor
        ]
    return scores
