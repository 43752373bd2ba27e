"""A fit's equation as a module with `f` and `g`, as torchsde takes one."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.errors import InputError
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.model.evaluation import DesignPoints, Evaluator
from torchlsdem.paths.schemes import Scheme
from torchlsdem.posterior.fitted import FittedModel, whole_number
from torchlsdem.posterior.scenarios import Covariates, situation
from torchlsdem.runs.finished import Run

NETWORK_DRAWS = 32


def sde(fit: Run, draw: int | None = None, *, covariates: Covariates = None) -> "FittedSDE":
    """The equation on the model's scale, for `torchsde.sdeint`. It is differentiable in the states and in θ.

    Args:
        draw: One of the posterior's, counted chain after chain. By default the parameters are at their
            means. A network's weights have no useful mean, so its drift and diffusion are averaged instead.
        covariates: One value for each column, as in `drift`. Random effects are zero.
    """
    fitted = FittedModel(fit)
    if draw is not None:
        if whole_number("draw", draw, 0) >= len(fitted.draws):
            raise InputError(f"`draw` is {draw}, and this fit has the draws 0 to {len(fitted.draws) - 1}.")
        theta = fitted.theta(np.array([draw]))
    elif fitted.problem.weights:
        theta = fitted.theta(fitted.spaced(min(NETWORK_DRAWS, len(fitted.draws))))
    else:
        theta = DrawLayout(fitted.evaluator).theta(torch.tensor(fitted.draws.mean(0)[None]))
    return FittedSDE(fit.scheme, theta, covariates)


class FittedSDE(torch.nn.Module):
    """dx = f(t, x) dt + g(t, x) dB, for states [batch, q] of any device and precision."""

    sde_type = "ito"

    def __init__(self, scheme: Scheme, theta: Tensor, covariates: Covariates) -> None:
        super().__init__()
        self._problem, self._covariates, self._is_steady = (
            scheme.problem,
            covariates,
            scheme.traits.steady_in_gaps,
        )
        self._known: dict[tuple[torch.device, torch.dtype], tuple[Evaluator, DesignPoints]] = {}
        self.theta = torch.nn.Parameter(theta)  # [draw, coordinate], unconstrained
        self.noise_type = "general" if scheme.problem.dynamics.noise == "full" else "diagonal"
        situation(self._problem, 1, 0.0, covariates)  # It refuses a wrong covariate now.

    def f(self, t: Any, x: Tensor) -> Tensor:
        """[batch, q]."""
        return self._call("drift", t, x).mean(0)

    def g(self, t: Any, x: Tensor) -> Tensor:
        """[batch, q], or [batch, q, m] if `noise_type` is "general"."""
        scales = self._call("diffusion", t, x)
        if len(scales) == 1:
            return scales[0]
        if self.noise_type == "diagonal":  # The sign of each is free, so their variances are averaged.
            return scales.square().mean(0).sqrt()
        return torch.linalg.cholesky_ex((scales @ scales.mT).mean(0)).L  # type: ignore[no-any-return]

    def _call(self, method: str, t: Any, x: Tensor) -> Tensor:
        """[draw, batch, ...]."""
        q = len(self._problem.factors)
        if x.ndim != 2 or x.shape[1] != q or not x.is_floating_point():
            raise InputError(f"The states must be real numbers, [batch, {q}], not {list(x.shape)}.")
        evaluator, design_points = self._known.get(key := (x.device, x.dtype)) or (None, None)
        evaluator = evaluator or Evaluator(self._problem, *key)
        if design_points is None or not self._is_steady:
            design_points = evaluator.design_points(
                ["dynamics"], situation(self._problem, 1, float(t), self._covariates)
            )
            self._known[key] = evaluator, design_points
        equation = evaluator(self.theta.to(x.device, torch.float64)).equation(design_points)
        return equation.at_each(method, x.expand(len(self.theta), 1, -1, q))[:, 0]
