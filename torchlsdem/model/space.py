"""The vector θ that the samplers move, [chain, coordinate] in float64: its transform, prior and constraints.

θ lists every parameter's free coefficients, and then the networks' weights.

    a coefficient that is                 has the value              log Jacobian, but for a constant
    unbounded                             θ                          0
    bounded on one side                   bound ± e^θ                θ
    the same, with a `knee`               bound + knee softplus θ    log sigmoid θ
    ordered, after another                that one + e^θ             θ
    bounded on both                       low + width sigmoid θ      log sigmoid θ + log sigmoid −θ
    a slope of a `relative` parameter     θ (intercept − bound)      0, since its prior is on θ
    in any other bounded formula          θ                          0
    a random effect's SD, unless pooled   θ                          0

The last three stay within linear constraints, which keep their parameter in range at every row of the data.
"""

import math
from collections.abc import Callable, Set
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchlsdem.engine.randomness import seeded
from torchlsdem.model.parameters import covariance
from torchlsdem.model.parameters.coefficients import BoundParameter, Coefficient
from torchlsdem.model.parameters.densities import merge, quantiles
from torchlsdem.model.parameters.random_effects import CORRELATION, Spread
from torchlsdem.model.problem import Problem


class LinearConstraints(NamedTuple):
    """θ is allowed where normal · θ + offset > 0 for every constraint."""

    normal: Tensor  # [constraint, coordinate]
    offset: Tensor  # [constraint]

    def clearance(self, theta: Tensor) -> Tensor:
        return theta @ self.normal.T + self.offset


class Pool(NamedTuple):
    """Coordinates whose normal priors are all correlated alike, as if they scattered about a common value."""

    index: Tensor  # type: ignore[assignment]
    centres: Tensor
    widths: Tensor
    correlation: float

    def _parts(self, theta: Tensor) -> tuple[Tensor, Tensor, float, float]:
        """The standard scores' mean, the scores less that, and the variance along each of the two."""
        scores = (theta.index_select(1, self.index) - self.centres) / self.widths
        mean, apart = scores.mean(1, keepdim=True), 1 - self.correlation
        return mean, scores - mean, apart + len(self.index) * self.correlation, apart

    def log_ratio(self, theta: Tensor) -> Tensor:
        """Their log density less that of independent ones, but for a constant."""
        mean, rest, common, apart = self._parts(theta)
        return 0.5 * ((1 - 1 / common) * mean.square() + (1 - 1 / apart) * rest.square()).sum(1)

    def log_scatter(self, theta: Tensor) -> Tensor:
        """The part of their log density that is about their differences, and not their common value."""
        _, rest, _, apart = self._parts(theta)
        return -0.5 * rest.square().sum(1) / apart

    def correlate(self, theta: Tensor) -> Tensor:
        """From independent draws to theirs."""
        mean, rest, common, apart = self._parts(theta)
        return theta.index_copy(
            1, self.index, self.centres + self.widths * (common**0.5 * mean + apart**0.5 * rest)
        )


class ParameterSpace:
    def __init__(self, problem: Problem, device: torch.device) -> None:
        self.problem, self.device = problem, device
        parameters, weights = problem.parameters.values(), problem.weights
        self.cells = [
            (parameter, coefficient) for parameter in parameters for coefficient in parameter.coefficients
        ]
        self.weight_sizes = [weight.start.numel() for weight in weights]
        self.size = len(self.cells) + sum(self.weight_sizes)
        self.owners = [parameter.name for parameter, _ in self.cells]
        self.owners += [weight.name for weight in weights for _ in range(weight.start.numel())]

        ends = [
            (-math.inf, math.inf) if parameter.is_linear(c) else (c.lower, c.upper)
            for parameter, c in self.cells
        ]
        lower, upper = np.array(ends + [(-math.inf, math.inf)] * sum(self.weight_sizes)).reshape(-1, 2).T
        ranks = np.zeros(self.size, int)  # How many free coefficients an ordered one is stacked on.
        for position, (parameter, cell) in enumerate(self.cells):
            if parameter.declaration.entries[cell.entry] in (parameter.declaration.ordered or ()):
                before = parameter.constants[cell.entry - 1, 0]
                lower[position], upper[position] = np.nan_to_num(before), math.inf
                ranks[position] = np.isnan(before) * (ranks[position - 1] + 1)
        self._stacked, self._is_stacked = (
            [self.tensor(ranks == k + 1) for k in range(ranks.max(initial=0))],
            self.tensor(ranks > 0),
        )
        below, above = np.isfinite(lower), np.isfinite(upper)
        self._one_sided, self._two_sided = self.tensor(below ^ above), self.tensor(below & above)
        self._has_intervals = bool((below & above).any())
        anchors = np.arange(self.size)  # For a relative slope, the place of its intercept.
        for position, (parameter, coefficient) in enumerate(self.cells):
            if parameter.relative and coefficient.term:
                anchors[position] = anchors[position - 1]
        is_relative = anchors != np.arange(self.size)
        self._anchors, self._relative = self.tensor(anchors), self.tensor(is_relative)
        self._has_relative = bool(is_relative.any())
        self._origin = self.tensor(np.where(below, lower, np.where(above, upper, 0.0)))
        stretch = np.where(below & above, upper - lower, np.where(above, -1.0, 1.0))
        knees = np.array([c.knee or 0.0 for _, c in self.cells] + [0.0] * sum(self.weight_sizes))
        self._soft, self._has_soft = self.tensor(knees > 0), bool(knees.any())
        self._stretch = self.tensor(np.where(knees > 0, knees, stretch)[anchors])

        constants = np.concatenate([parameter.constants.ravel() for parameter in parameters])
        free = np.isnan(constants)
        self._constants = self.tensor(constants[~free])
        self._order = self.tensor(np.where(free, free.cumsum() - 1, self.size + (~free).cumsum() - 1))
        self._sizes = [parameter.constants.size for parameter in parameters]

        priors = [coefficient.prior for _, coefficient in self.cells]
        self._priors = merge(priors, device)
        for weight, stop in zip(weights, len(priors) + np.cumsum(self.weight_sizes, dtype=int), strict=True):
            positions = torch.arange(stop - weight.start.numel(), stop, device=device)
            self._priors.append((merge([weight.prior], device)[0][0], positions))
        self._tied, self.pool = self._tied_loadings(), self._pooled()
        parameters = self.problem.parameters.values()
        blocks = [(each, self._constraints_on(each)) for each in parameters if each.linear or each.relative]
        self.constrained = [parameter for parameter, rows in blocks for _ in rows]  # by each constraint
        self._constraint_rows = np.concatenate([np.zeros((0, self.size + 1)), *(rows for _, rows in blocks)])
        self.constraints = self._as_constraints(self._constraint_rows)

    def tensor(self, array: np.ndarray | list[float] | list[int] | list[bool]) -> Tensor:
        return torch.tensor(np.array(array), device=self.device)

    def positions(self, keep: Callable[[str], bool]) -> frozenset[int]:
        """The coordinates of the parameters whose names pass."""
        return frozenset(k for k, name in enumerate(self.owners) if keep(name))

    def index(self, positions: Set[int]) -> Tensor:
        return self.tensor(np.array(sorted(positions), dtype=int))

    def constraints_of(self, positions: Set[int]) -> LinearConstraints:
        """The constraints that these coordinates can reach."""
        return self._as_constraints(self._constraint_rows[self._constraint_rows[:, sorted(positions)].any(1)])

    def _as_constraints(self, rows: np.ndarray) -> LinearConstraints:
        table = self.tensor(rows)
        return LinearConstraints(table[:, :-1].contiguous(), table[:, -1].contiguous())

    def natural(self, theta: Tensor) -> Tensor:
        """The coefficients themselves. The inner `where` keeps an unused branch out of the gradient."""
        value = torch.where(self._one_sided, torch.where(self._one_sided, theta, 0).exp(), theta)
        if self._has_soft:
            value = torch.where(self._soft, torch.where(self._soft, value, 0).log1p(), value)
        if self._has_intervals:
            value = torch.where(self._two_sided, theta.sigmoid(), value)
        if self._has_relative:
            value = value * torch.where(self._relative, value.index_select(-1, self._anchors), 1)
        value = self._origin + self._stretch * value
        for flags in self._stacked:
            value = torch.where(flags, value + value.roll(1, -1), value)
        return value

    def unconstrained(self, natural: Tensor) -> Tensor:
        natural = torch.where(self._is_stacked, natural - natural.roll(1, -1), natural)
        value = (natural - self._origin) / self._stretch
        value = value / torch.where(self._relative, value.index_select(-1, self._anchors), 1)
        value = torch.where(self._soft, value.expm1(), value)
        return torch.where(self._one_sided, value.log(), torch.where(self._two_sided, value.logit(), value))

    def tables(self, natural: Tensor) -> dict[str, Tensor]:
        """Each parameter's free and fixed coefficients, [chain, entry, term]."""
        both = torch.cat([natural, self._constants.to(natural.dtype).expand(len(natural), -1)], 1)
        parts = both.index_select(1, self._order).split(self._sizes, 1)
        return {
            name: part.unflatten(1, parameter.constants.shape)
            for (name, parameter), part in zip(self.problem.parameters.items(), parts, strict=True)
        }

    def weights(self, natural: Tensor) -> dict[str, Tensor]:
        parts = natural[:, len(self.cells) :].split(self.weight_sizes, 1) if self.weight_sizes else ()
        return {
            weight.name: part.reshape(len(part), *weight.start.shape)
            for weight, part in zip(self.problem.weights, parts, strict=True)
        }

    def spread(self, tables: dict[str, Tensor], axes: int = 0) -> Spread:
        """Of the random effects, with so many axes of length 1 after the chain's."""
        at = (slice(None), *[None] * axes, slice(None), 0)
        sds = torch.cat([tables[f"{name}_sd"][at] for name in self.problem.model.random_terms], -1)
        if not (correlated := self.problem.correlated):
            return Spread(sds)
        partials = tables[covariance.partials_name(CORRELATION)][at]
        return Spread(sds, correlated, covariance.correlation_root(partials, len(correlated)))

    def log_prior(self, theta: Tensor) -> Tensor:
        """[chain], as a density of θ. Truncation at constraints and ranges only changes its constant."""
        log_density = self.log_prior_inside(theta)
        if len(self.constraints.offset):
            return torch.where((self.constraints.clearance(theta) > 0).all(1), log_density, -torch.inf)
        return log_density

    def log_prior_inside(self, theta: Tensor) -> Tensor:
        """The same, for a θ that is known to be within the constraints."""
        natural = self.natural(theta)
        jacobian = torch.where(self._one_sided, theta, 0)
        if self._has_soft:
            jacobian = torch.where(self._soft, logsigmoid(theta), jacobian)
        if self._has_intervals:
            jacobian = torch.where(self._two_sided, logsigmoid(theta) + logsigmoid(-theta), jacobian)
        log_density = jacobian.sum(1)
        if self.pool:
            log_density = log_density + self.pool.log_ratio(theta)
        if self._tied is not None:
            noise = self.tables(natural)["noise_var"][..., 0]
            noise = noise.exp() if self.problem.parameters["noise_var"].log else noise
            log_scale = 0.5 * torch.where(self._tied.any(1), noise, 1).log() @ self._tied.double()
            natural, log_density = natural * (-log_scale).exp(), log_density - log_scale.sum(1)
        if self._has_relative:
            natural = torch.where(self._relative, theta, natural)
        for prior, positions in self._priors:
            log_density = log_density + prior.log_prob(natural.index_select(1, positions)).sum(1)
        return log_density

    def draw_prior(self, count: int, seed: int) -> Tensor:
        """θ from the prior, by rejection at the ranges and constraints. Meant for informative priors."""
        kept: list[Tensor] = []
        with seeded(seed):
            for _ in range(1000):
                draws = [coefficient.prior.sample(torch.Size([count, 1])) for _, coefficient in self.cells]
                draws += [w.prior.sample(torch.Size([count, w.start.numel()])) for w in self.problem.weights]
                drawn = torch.cat([torch.empty(count, 0), *draws], 1).double().to(self.device)
                theta = torch.where(self._relative, drawn, self.unconstrained(drawn))
                theta = self.pool.correlate(theta) if self.pool else theta
                kept.append(theta[self.log_prior(theta).isfinite()])
                if sum(map(len, kept)) >= count:
                    return torch.cat(kept)[:count]
        raise RuntimeError("Almost no draw from the prior lies inside the parameters' ranges.")

    def guess(self) -> tuple[Tensor, Tensor]:
        """A place to start, and a cautious uncertainty, for each coordinate."""
        weights = self.problem.weights
        start = self.tensor(
            [c.start for _, c in self.cells] + [x for w in weights for x in w.start.flatten().tolist()]
        )
        width = self.tensor([c.width for _, c in self.cells] + [0.1] * sum(self.weight_sizes))
        theta = self.unconstrained(start.double()).nan_to_num(-1, neginf=-1)  # Starts may be out of order.
        slope = (self.natural(theta + 1e-3) - self.natural(theta - 1e-3)).abs() / 2e-3
        width = torch.where(self._relative, width / slope, width)
        return theta, torch.where(self._one_sided | self._two_sided, (width / slope).clamp(max=0.5), width)

    def prior_widths(self) -> Tensor:
        """A scale for each coordinate: a weight's prior SD, and a few times a coefficient's uncertainty."""
        spreads = [np.ptp(quantiles(weight.prior)) / 2 for weight in self.problem.weights]
        of_weights = self.tensor(np.repeat(spreads, self.weight_sizes).astype(float))
        return torch.cat([4 * self.guess()[1][: len(self.cells)], of_weights])

    def _pooled(self) -> Pool | None:
        cells = {
            k: cell
            for k, (parameter, cell) in enumerate(self.cells)
            if any(cell is c for c in parameter.pooled)
        }
        if len(cells) < 2:
            return None
        centres, widths = self.tensor([[float(c.prior.loc), float(c.prior.scale)] for c in cells.values()]).T  # type: ignore[attr-defined, arg-type]
        return Pool(self.index(cells.keys()), centres, widths, self.problem.pooling)

    def _tied_loadings(self) -> Tensor | None:
        """The paper's prior on a loading is in units of its indicator's noise: [indicator, coordinate]."""
        problem = self.problem
        if problem.model.prior_set != "paper" or problem.parameters["noise_var"].design:
            return None
        tied = np.zeros((len(problem.panel.indicators), self.size), bool)
        for position, (parameter, coefficient) in enumerate(self.cells):
            if parameter.name == "loading" and coefficient.prior is parameter.declaration.paper:
                tied[coefficient.entry // len(problem.factors), position] = True
        return self.tensor(tied) if tied.any() else None

    def _constraints_on(self, parameter: BoundParameter) -> np.ndarray:
        """[constraint, coordinate + 1]: each one's normal, and then its offset."""
        rows = [np.zeros((0, self.size + 1))]
        cells = [(k, coefficient) for k, (owner, coefficient) in enumerate(self.cells) if owner is parameter]
        for position, coefficient in [cell for cell in cells if parameter.is_linear(cell[1])]:
            rows += _between(np.eye(1, self.size + 1, position), coefficient)
        for entry in sorted({coefficient.entry for _, coefficient in cells}) if parameter.constrained else ():
            design = self.problem.distinct_designs[parameter.name]
            value = np.zeros((len(design), self.size + 1))
            value[:, -1] = 1 if parameter.relative else design @ np.nan_to_num(parameter.constants[entry])
            for position, coefficient in cells:
                if coefficient.entry == entry and (coefficient.term or not parameter.relative):
                    value[:, position] = design[:, coefficient.term]
            rows += [value] if parameter.relative else _between(value, parameter)
        return np.concatenate(rows)


def _between(value: np.ndarray, ends: BoundParameter | Coefficient) -> list[np.ndarray]:
    """Constraints that keep affine functions of θ, given as rows of [slopes, constant], in a range."""
    one = np.eye(1, value.shape[1], value.shape[1] - 1)
    sides = ((1, ends.lower), (-1, ends.upper))
    return [sign * (value - end * one) for sign, end in sides if math.isfinite(end)]
