"""The built-in equations. Each uses only what a user's own class can use."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchlsdem.engine import algebra
from torchlsdem.errors import InputError
from torchlsdem.model.dynamics import Dynamics, Named, Parameter, Scales, as_matrix, secants
from torchlsdem.model.names import unknown

VAGUE = dist.Normal(0.0, 1000.0)
VAGUE_VARIANCE = dist.InverseGamma(torch.tensor(0.01, dtype=torch.float64), 0.01)


def around(value: Tensor | float, spread: float = 1.5) -> Distribution:
    """A positive quantity that is known to within an order of magnitude or so."""
    return dist.LogNormal(torch.as_tensor(value, dtype=torch.float64).log(), spread)


def rate_prior(scales: Scales) -> Distribution:
    return around(scales.rate)


def level_prior(scales: Scales) -> Distribution:
    return dist.Normal(scales.centre, 2.5 * scales.spread)


def diffusion_prior(scales: Scales) -> Distribution:
    return around(scales.spread**2 * scales.rate)


def rate_matrix_prior(scales: Scales) -> Distribution:
    if scales.q == 1:
        return rate_prior(scales)
    units = scales.rate * scales.spread[:, None] / scales.spread
    # A rate is known only to within an order of magnitude, so the tails must give way to a far larger one.
    return dist.StudentT(torch.full_like(units, 2), units * torch.eye(scales.q), 2.5 * units)


class DualOU(Dynamics):
    """The paper's model: dx = rate sign(d) |d|^power dt + √ψ dB, where d = level − x, by day and by night."""

    states = 1
    scale_free = True
    levels = ("day_level", "night_level")

    day_rate = Parameter(rate_prior, paper=VAGUE)
    day_level = Parameter(level_prior, paper=VAGUE)
    day_power = Parameter(around(1.0, 0.5), paper=VAGUE)
    night_rate = Parameter(rate_prior, paper=VAGUE)
    night_level = Parameter(level_prior, paper=VAGUE)
    night_power = Parameter(around(1.0, 0.5), paper=VAGUE)
    diffusion_var = Parameter(diffusion_prior, paper=VAGUE_VARIANCE)

    def __init__(self, daytime: Any) -> None:
        super().__init__()
        self.daytime = daytime

    def drift(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        rate, level, power = self._by_period(p, inputs)
        distance = level - x
        # The tiny term keeps the logarithm, and so the gradient, finite at the level itself.
        return rate * distance.sign() * (power * (distance.abs() + 1e-30).log()).exp()

    def smoothed(self, x: Tensor, spread: Tensor, p: Named, inputs: Named) -> tuple[Tensor, Tensor]:
        """rate d (d² + c spread²)^((power − 1) / 2), and its slope. c fits the normal mean near d = 0."""
        rate, level, power = self._by_period(p, inputs)
        distance = level - x
        size = distance.square() + spread.square() * (1.58 + 0.48 * power)
        pull = rate * (0.5 * (power - 1) * size.log()).exp()
        return pull * distance, -pull * (1 + (power - 1) * distance.square() * size.reciprocal())

    @staticmethod
    def _by_period(p: Named, inputs: Named) -> list[Tensor]:
        day = inputs.daytime > 0.5
        return [torch.where(day, p[f"day_{name}"], p[f"night_{name}"]) for name in ("rate", "level", "power")]

    def diffusion(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return p.diffusion_var.sqrt()


class OU(Dynamics):
    """dx = rate (level − x) dt + S dB in any dimension, with `diffusion_var` = S Sᵀ."""

    noise = "full"
    scale_free = True
    levels = ("level",)

    rate = Parameter(rate_matrix_prior, "matrix", paper=VAGUE)
    level = Parameter(level_prior, "vector", paper=VAGUE)
    diffusion_var = Parameter(diffusion_prior, "covariance", paper=VAGUE_VARIANCE)

    def drift(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return algebra.matvec(p.rate, p.level - x)

    def smoothed(self, x: Tensor, spread: Tensor, p: Named, inputs: Named) -> tuple[Tensor, Tensor]:
        return self.drift(x, p, inputs), -p.rate

    def diffusion(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return algebra.cholesky(p.diffusion_var, singular=True)

    def stationary(self, p: Named) -> tuple[Tensor, Tensor]:
        """Solves rate V + V rateᵀ = S Sᵀ. An unstable rate gives no covariance, and so is rejected."""
        rate, noise = torch.broadcast_tensors(p.rate, p.diffusion_var)
        if rate.shape[-1] == 1:
            return p.level, noise / (2 * rate)
        eye = algebra.identity(rate)
        system = torch.einsum("...ik,jl->...ijkl", rate, eye) + torch.einsum("ik,...jl->...ijkl", eye, rate)
        flat = torch.linalg.solve_ex(system.flatten(-4, -3).flatten(-2), noise.flatten(-2)[..., None]).result
        return p.level, flat.reshape(rate.shape)


class DoubleWell(Dynamics):
    """dx = rate d (1 − (d / width)²) dt + √ψ dB, where d = x − centre: wells at centre ± width."""

    states = 1

    rate = Parameter(rate_prior)
    centre = Parameter(level_prior)
    width = Parameter(lambda scales: around(scales.spread, 0.75))
    diffusion_var = Parameter(diffusion_prior)

    def drift(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        distance = x - p.centre
        return p.rate * distance * (1 - (distance / p.width) ** 2)

    def diffusion(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return p.diffusion_var.sqrt()


class CoxIngersollRoss(Dynamics):
    """dx = rate (level − x) dt + √(ψ x) dB, for x > 0."""

    states = 1
    domain = constraints.positive

    rate = Parameter(rate_prior)
    level = Parameter(lambda scales: around(scales.centre, 1.0))
    diffusion_var = Parameter(lambda scales: around(scales.spread**2 * scales.rate / scales.centre))

    def drift(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return p.rate * (p.level - x)

    def diffusion(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return (p.diffusion_var * x).sqrt()


class LotkaVolterra(Dynamics):
    """Prey and predator, in that order, with noise in proportion to their numbers.

    Where only the prey is observed the predator has no unit of its own: fix `predation` to give it one.
    """

    states = 2
    domain = constraints.positive

    growth = Parameter(rate_prior)
    predation = Parameter(lambda scales: around(scales.rate / scales.centre[1]))
    conversion = Parameter(lambda scales: around(scales.rate / scales.centre[0]))
    death = Parameter(rate_prior)
    diffusion_var = Parameter(lambda scales: around(0.03 * scales.rate), "vector")

    def drift(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        prey, predator = x.split(1, dim=-1)
        return x * torch.cat([p.growth - p.predation * predator, p.conversion * prey - p.death], dim=-1)

    def diffusion(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return p.diffusion_var.sqrt() * x


class Neural(Dynamics):
    """A small network over the state and `covariates`, alone or added to the drift of `base`."""

    diffusion_var = Parameter(diffusion_prior, "vector")

    def __init__(
        self, hidden: int | Sequence[int] = 12, covariates: Sequence[str] = (), base: Any = None
    ) -> None:
        super().__init__()
        self.hidden = [hidden] if isinstance(hidden, int) else list(hidden)
        if not all(isinstance(width, int) and width > 0 for width in self.hidden):
            raise InputError(
                f"`hidden` lists the widths of the layers, such as 12 or [8, 8], not {hidden!r}."
            )
        self.covariates = [covariates] if isinstance(covariates, str) else list(covariates)
        self.base = None if base is None else make_dynamics(base)
        self.columns = self.covariates
        self.scale_free = True
        if self.base is not None:
            for name in ("noise", "domain", "states", "daytime", "scale_free", "levels"):
                setattr(self, name, getattr(self.base, name))
            self.columns = list(dict.fromkeys([*self.covariates, *self.base.columns]))

    def declared(self) -> dict[str, Parameter]:
        return super().declared() if self.base is None else self.base.declared()

    def prepare(self, scales: Scales) -> None:
        if self.base is not None:
            self.base.prepare(scales)
        moments = [*zip(scales.centre.tolist(), scales.spread.tolist(), strict=True)]
        moments += [scales.columns[name] for name in self.covariates]
        moments += [(0.5, 0.5)] * (self.daytime is not None)
        centre, spread = torch.tensor(moments, dtype=torch.float64).T
        self.centre, self.spread = torch.nn.Buffer(centre), torch.nn.Buffer(spread)
        # A whole drift must be free to be steep. A correction should stay smaller than what it corrects.
        self.size = torch.nn.Buffer(scales.spread * scales.rate * (8.0 if self.base is None else 1.0))
        widths = [len(moments), *self.hidden, scales.q]
        self.layers = torch.nn.ModuleList(torch.nn.Linear(*pair) for pair in pairwise(widths))

    def drift(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        learned = self._network(x, inputs)
        return learned if self.base is None else learned + self.base.drift(x, p, inputs)

    @property
    def smooths(self) -> bool:
        return super().smooths and self.base is not None and self.base.smooths

    def smoothed(self, x: Tensor, spread: Tensor, p: Named, inputs: Named) -> tuple[Tensor, Tensor]:
        """The base's, plus the network's secants. Those need a width, even for a state that has no noise."""
        assert self.base is not None
        q = x.shape[-1]
        width = (q * spread.square() + (1e-3 * self.spread[:q]).square()).sqrt()
        learned, steepness = secants(lambda x: self._network(x, inputs), x, width)
        mean, slope = self.base.smoothed(x, spread, p, inputs)
        return learned + mean, steepness + as_matrix(slope, x)

    def _network(self, x: Tensor, inputs: Named) -> Tensor:
        names = self.covariates + ["daytime"] * (self.daytime is not None)
        features = torch.cat(torch.broadcast_tensors(*x.split(1, -1), *(inputs[name] for name in names)), -1)
        signal = (features - self.centre) / self.spread
        for layer in self.layers[:-1]:
            # Unbounded, since a drift that confines the state keeps growing where the data thin out.
            signal = torch.nn.functional.silu(2 * layer(signal))
        return self.size * self.layers[-1](signal)  # type: ignore[no-any-return]

    def diffusion(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return p.diffusion_var.sqrt() if self.base is None else self.base.diffusion(x, p, inputs)


BUILT_IN: dict[str, type[Dynamics]] = {
    "dual_ou": DualOU,
    "ou": OU,
    "double_well": DoubleWell,
    "cox_ingersoll_ross": CoxIngersollRoss,
    "lotka_volterra": LotkaVolterra,
    "neural": Neural,
}


def make_dynamics(given: Any) -> Dynamics:
    """From an instance, a class, a built-in's name, or a table with `name` and the constructor's keys."""
    if isinstance(given, Dynamics):
        return given
    arguments = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = arguments.pop("name", None)
    if isinstance(name, str) and name not in BUILT_IN:
        raise unknown("dynamics", name, BUILT_IN)
    kind = BUILT_IN[name] if isinstance(name, str) else name
    if not (isinstance(kind, type) and issubclass(kind, Dynamics)):
        raise InputError(f"`dynamics` is a Dynamics or one of {', '.join(BUILT_IN)}, not {given!r}.")
    try:
        return kind(**arguments)
    except TypeError as error:
        raise InputError(f"The keys of `dynamics` do not suit {kind.__name__}: {error}.") from error
