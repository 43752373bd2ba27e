"""What a run of format 1 did not store: its default priors, and how its data were digested.

These are release 1's rules, frozen. They repeat code in `model` and `data` on purpose, so that the rules
there are free to change. A `Problem` is asked only for structure: names, designs, which cells are free, and
the priors that the user or the paper gave.
"""

import hashlib
import json
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchlsdem.data import Panel
from torchlsdem.engine.randomness import seeded
from torchlsdem.errors import holding_warnings
from torchlsdem.model.binding import bind
from torchlsdem.model.daytime.estimated import ESTIMATED, ExpectedNight
from torchlsdem.model.defaults import Defaults, Priors, built_in_name, label
from torchlsdem.model.dynamics.sde import Scales, bounds_of
from torchlsdem.model.model import Model
from torchlsdem.model.parameters.coefficients import INTERCEPT, BoundParameter, cells
from torchlsdem.model.parameters.densities import entries_of
from torchlsdem.model.parameters.formulas import columns_of
from torchlsdem.model.parameters.priors import describe_prior
from torchlsdem.model.problem import Problem


def digest(panel: Panel) -> str:
    """The `data` of run.json. It was taken of the panel as the model selects it, which is `Problem.panel`."""
    names = sorted(panel.columns)
    words = {n: panel.columns[n].fillna("").tolist() for n in names if panel.columns[n].dtype != np.float64}
    labels = [panel.ids, panel.indicators, names, words, panel.time_unit, panel.standardize]
    hashed = hashlib.sha256(json.dumps(labels).encode())
    numbers = [panel.columns[name].to_numpy() for name in names if name not in words]
    clock = np.zeros(0) if panel.clock is None else panel.clock
    for array in (panel.subject, panel.time, panel.values, clock, *numbers):
        hashed.update(np.where(np.isnan(array), np.inf, array).astype("<f8").tobytes())
    return hashed.hexdigest()


def defaults_of(model: Model, panel: Panel) -> dict[str, Any]:
    """What `Problem.defaults` would have given in release 1."""
    # The caller binds the model again with these defaults, and is warned then.
    with holding_warnings():
        problem = bind(model, panel)
    values, chosen = problem.panel.values, problem.panel.standardize
    centre, scale = np.zeros(values.shape[1]), np.ones(values.shape[1])
    if problem.dynamics.scale_free if chosen == "auto" else chosen:
        centre, scale = np.nanmean(values, 0), np.nanstd(values, 0, ddof=1)
    y = (values - centre) / scale
    scales = _scales(problem, y)
    night = _night(problem, y[:, 0]) if problem.dynamics.daytime == ESTIMATED else None
    declared = _dynamics(problem, scales) | _measurement(problem, y, scales) | _nights(problem, night)

    priors: Priors = {}
    given: Priors = {}
    centred = {}
    for name, parameter in problem.parameters.items():
        prior = _correlations(parameter) if name.endswith(".partials") else declared[name]
        is_centred = _is_centred(model, parameter)
        table, widths = _table(parameter, prior, _design(problem, parameter), is_centred)
        for cell in parameter.coefficients:
            used = cell.prior if cell.source in ("model", "paper") else table[cell.entry, cell.term]
            (priors if cell.source == "default" else given)[label(parameter, cell)] = describe_prior(used)
        if parameter.design:
            centred[name] = is_centred
        if entries := [effect.entry for effect in problem.effects if effect.parameter == name]:
            declared[f"{name}_sd"] = dist.HalfNormal(torch.as_tensor(widths[entries]))
    for weight in problem.weights:
        if weight.source == "default":
            sd = torch.tensor(1 / math.sqrt(math.prod(weight.start.shape[1:])), dtype=torch.float32)
            priors[weight.name] = describe_prior(dist.Normal(0.0, sd))
        else:
            given[weight.name] = describe_prior(weight.prior)
    return Defaults(
        "cut", centre, scale, scales, night._asdict() if night else None, centred, priors, given
    ).describe()


def _scales(problem: Problem, y: np.ndarray) -> Scales:
    panel, markers = problem.panel, problem.structure.markers
    lower, upper = problem.lower.numpy(), problem.upper.numpy()
    states = y[:, [markers.get(factor, min(markers.values())) for factor in range(len(lower))]]
    centre, spread = np.nanmean(states, 0), np.nanstd(states, 0)
    spread = np.where(spread > 0, spread, 1.0)
    margin = np.minimum(spread, (upper - lower) / 2)
    is_inside = (lower < centre) & (centre < upper)
    centre = np.where(is_inside, centre, np.clip(centre, lower + margin, upper - margin))
    gaps, spans = panel.gaps, np.maximum.reduceat(panel.time, problem.first_rows)
    gap = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    span = np.median(spans[spans > 0]) if spans.any() else 1.0
    columns = {
        name: (float(panel.columns[name].mean()), float(panel.columns[name].std(ddof=0)) or 1.0)
        for name in problem.dynamics.columns
    }
    rate = 1 / math.sqrt(gap * min(span, 100 * gap))
    return Scales(torch.as_tensor(centre), torch.as_tensor(spread), rate, columns)


def _around(value: Tensor | float, spread: float = 1.5) -> Distribution:
    return dist.LogNormal(torch.as_tensor(value, dtype=torch.float64).log(), spread)


def _rate(scales: Scales) -> Distribution:
    return _around(scales.rate)


def _level(scales: Scales) -> Distribution:
    return dist.Normal(scales.centre, 2.5 * scales.spread)


def _diffusion(scales: Scales) -> Distribution:
    return _around(scales.spread**2 * scales.rate)


def _rate_matrix(scales: Scales) -> Distribution:
    units = scales.rate * scales.spread[:, None] / scales.spread
    return _rate(scales) if scales.q == 1 else dist.Normal(units * torch.eye(scales.q), 2.5 * units)


_BUILT_IN: dict[str, Callable[[Scales], Distribution]] = {
    "dual_ou.day_rate": _rate,
    "dual_ou.day_level": _level,
    "dual_ou.day_power": lambda s: _around(1.0, 0.5),
    "dual_ou.night_rate": _rate,
    "dual_ou.night_level": _level,
    "dual_ou.night_power": lambda s: _around(1.0, 0.5),
    "dual_ou.diffusion_var": _diffusion,
    "ou.rate": _rate_matrix,
    "ou.level": _level,
    "ou.diffusion_var": _diffusion,
    "double_well.rate": _rate,
    "double_well.centre": _level,
    "double_well.width": lambda s: _around(s.spread, 0.75),
    "double_well.diffusion_var": _diffusion,
    "cox_ingersoll_ross.rate": _rate,
    "cox_ingersoll_ross.level": lambda s: _around(s.centre, 1.0),
    "cox_ingersoll_ross.diffusion_var": lambda s: _around(s.spread**2 * s.rate / s.centre),
    "lotka_volterra.growth": _rate,
    "lotka_volterra.predation": lambda s: _around(s.rate / s.centre[1]),
    "lotka_volterra.conversion": lambda s: _around(s.rate / s.centre[0]),
    "lotka_volterra.death": _rate,
    "lotka_volterra.diffusion_var": lambda s: _around(0.03 * s.rate),
    "neural.diffusion_var": _diffusion,
}


def _dynamics(problem: Problem, scales: Scales) -> dict[str, Distribution]:
    priors = {}
    for name, parameter in problem.dynamics.declared().items():
        rule = _BUILT_IN[known] if (known := built_in_name(parameter)) else parameter.prior
        priors[name] = rule if isinstance(rule, Distribution) else rule(scales)
    return priors


def _measurement(problem: Problem, y: np.ndarray, scales: Scales) -> dict[str, Distribution]:
    """With the first state's. A name that this model does not use is free for the user's class."""
    pattern = problem.structure.pattern
    mean, spread = torch.as_tensor(np.nanmean(y, 0)), torch.as_tensor(np.nanstd(y, 0)).clamp(min=1e-12)
    centred, slopes = np.nan_to_num(y - np.nanmean(y, 0)), np.zeros(pattern.shape)
    for factor, row in problem.structure.markers.items():
        slopes[:, factor] = centred.T @ centred[:, row] / max(centred[:, row] @ centred[:, row], 1e-300)
    guess = torch.as_tensor(slopes * pattern / pattern.sum(1, keepdims=True))
    units = spread[:, None] / scales.spread
    shift = (units * scales.centre.abs() * torch.as_tensor(pattern)).sum(1)
    priors = {
        "intercept": dist.Normal(mean - guess @ scales.centre, 2.5 * spread + shift),
        "loading": dist.Normal(guess, 2 * units),
        "noise_var": _around(0.25 * spread**2),
        "noise_df": _around(8.0, 0.8),
        "initial_mean": _level(scales),
        "initial_var": _around(scales.spread**2),
    }
    return {name: prior for name, prior in priors.items() if name not in problem.dynamics.declared()}


def _night(problem: Problem, level: np.ndarray) -> ExpectedNight:
    panel = problem.panel
    hours = float(24 / (panel.time.max() or 1) if panel.time_unit is None else panel.time_unit / 3600)
    start, end = (_given_hour(problem.model, name) for name in ("night_start", "night_end"))
    if start is not None:
        return ExpectedNight(start, (start + 8) % 24 if end is None else end, hours)
    if end is not None:
        return ExpectedNight((end - 8) % 24, end, hours)
    if panel.clock is not None:
        return ExpectedNight(23.0, 7.0, hours)
    subjects = np.arange(len(panel.ids))
    zero, one = (panel.data_time(subjects, np.full(len(subjects), time)) for time in (0.0, 1.0))
    hour = ((zero / (one - zero) * hours)[panel.subject] + panel.time * hours) % 24
    deviation = np.nan_to_num(level - np.nanmean(level))
    start = float(min(np.arange(0, 24, 0.5), key=lambda start: deviation[(hour - start) % 24 < 8].sum()))
    return ExpectedNight(start, start + 8, hours)


def _given_hour(model: Model, name: str) -> float | None:
    given = model.fixed.get(name, model.priors.get(name))
    while isinstance(given, Mapping | list | tuple) and len(given) == 1:
        (given,) = given.values() if isinstance(given, Mapping) else given
    given = _quantiles(given)[1] if isinstance(given, Distribution) else given
    return float(given) if isinstance(given, Real) and math.isfinite(given) else None


def _nights(problem: Problem, night: ExpectedNight | None) -> dict[str, Distribution]:
    if night is None:
        return {}
    shift = -24.0 * math.floor((night.end - night.start) / 24)
    # The round trip through the next day's hours rounds as release 1 did.
    centres = torch.tensor([night.start, night.end + shift - shift], dtype=torch.float64)
    sd = 2.5 if problem.panel.clock is None else 1.5
    return {
        "night_start": dist.Normal(centres[0], sd),
        "night_end": dist.Normal(centres[1], sd),
        "night_start_sd": _around(1.0, 0.5),
        "night_end_sd": _around(1.0, 0.5),
    }


def _correlations(parameter: BoundParameter) -> Distribution:
    """LKJ(2), on the partial correlations. A matrix of size n has n (n − 1) / 2 of them."""
    size = math.isqrt(2 * len(parameter.constants)) + 1
    shapes = 2.0 + (size - 2 - torch.tril_indices(size, size, -1)[1].double()) / 2
    return dist.Beta(shapes, shapes)


def _is_centred(model: Model, parameter: BoundParameter) -> bool:
    is_vague = model.prior_set == "paper" and not parameter.log and parameter.declaration.paper is not None
    given = cells(model.priors.get(parameter.name), "priors", parameter.declaration, parameter.terms)
    if INTERCEPT not in parameter.terms or is_vague or any(term == 0 for _, term in given):
        return False
    return bool((np.isnan(parameter.constants[:, 0]) | (parameter.constants[:, 1:] == 0).all(1)).all())


def _design(problem: Problem, parameter: BoundParameter) -> np.ndarray:
    """[row, term], or [subject, term] if nothing in the formula changes within a subject."""
    if parameter.design is None:
        return np.ones((1, 1))
    frame = problem.rows
    columns = frame[list(columns_of(problem.model.formulas[parameter.name]))]
    firsts = columns.iloc[problem.first_rows[problem.panel.subject]].reset_index(drop=True)
    is_constant = not parameter.design.uses_time and columns.equals(firsts)
    return parameter.design.matrix(frame.iloc[problem.first_rows] if is_constant else frame)


def _table(
    parameter: BoundParameter, declared: Distribution, design: np.ndarray, centred: bool
) -> tuple[dict[tuple[int, int], Distribution], np.ndarray]:
    """Every cell's prior by entry and term, and each entry's plausible difference between subjects."""
    defaults = entries_of(declared, parameter.declaration.shape, parameter.name)
    lower, upper = (float(end) for end in bounds_of(defaults[0].support))
    means = design.mean(0)
    level = np.linalg.lstsq(design - np.r_[0, means[1:]] * centred, np.ones(len(design)), rcond=None)[0]
    spreads = np.maximum(design.std(0), np.abs(design - means).max(0) / 2.5)
    spreads = np.where(spreads > 0, spreads, 1.0)
    table, widths = {}, []
    for entry, default in enumerate(defaults):
        default = _on_log_scale(default) if parameter.log else default
        low, middle, high = _quantiles(default)
        room = 1.0 if parameter.log else min(middle - lower, upper - middle)
        width = min((high - low) / 2, room / 2) if math.isfinite(room) else (high - low) / 5
        widths.append(width)
        for term in range(len(parameter.terms)):
            if INTERCEPT not in parameter.terms:
                table[entry, term] = _normal(middle * level[term], abs(middle) + 2.5 * width)
            elif term:
                table[entry, term] = _normal(0.0, width / spreads[term] / (1 if math.isfinite(room) else 2))
            else:
                table[entry, term] = default
    return table, np.array(widths)


def _normal(mean: float, sd: float) -> Distribution:
    return dist.Normal(torch.tensor(mean, dtype=torch.float64), sd)


def _on_log_scale(prior: Distribution) -> Distribution:
    if isinstance(prior, torch.distributions.LogNormal):
        return dist.Normal(prior.loc, prior.scale)
    return dist.TransformedDistribution(prior, [torch.distributions.ExpTransform().inv])


def _quantiles(prior: Distribution) -> list[float]:
    """Of seeded draws, whose Monte Carlo error is part of the priors that were derived from them."""
    with seeded(0):
        draws = prior.sample(torch.Size([2001])).double()
    draws = draws[draws.isfinite()]
    return draws.quantile(draws.new_tensor([0.16, 0.5, 0.84])).tolist()
