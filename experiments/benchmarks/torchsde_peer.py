"""The latent SDE of Li, Wong, Chen and Duvenaud (2020), on torchsde, as the peer of `train`.

It is given all that our model is given: the number of states, which indicator reads which, and that the noise
is constant. Its prior drift is the same size of network. A GRU reads each window of readings backward, and
gives the posterior drift its context.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
import torchsde
from torch import Tensor, nn

from experiments.shared.drift_scores import Learned, on_arrays, stepping
from experiments.shared.nonlinear import System

CONTEXT, ANNEALING = 32, 100


class Tuning(NamedTuple):
    learning_rate: float = 0.04
    window: int = 10  # rows
    batch: int = 128  # windows
    steps: int = 2  # of Euler's scheme, in each gap


def network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(inputs, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, outputs)
    )


class LatentSDE(nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system, q, p = system, system.states, system.indicators
        self.prior, self.correction = network(q, q), network(q + CONTEXT, q)
        self.encoder, self.first = nn.GRU(p, CONTEXT), nn.Linear(CONTEXT + p, 2 * q)
        self.log_scale, self.first_prior = (
            nn.Parameter(torch.full((q,), -0.7)),
            nn.Parameter(torch.zeros(2, q)),
        )
        self.free, self.log_noise = nn.Parameter(torch.zeros(2, p - q)), nn.Parameter(torch.full((p,), -0.7))
        self.context = torch.empty(0)

    def f(self, t: Tensor, x: Tensor) -> Tensor:
        ahead = min(int(float(t) / self.system.gap + 1e-3) + 1, len(self.context) - 1)
        return self.prior(x) + self.correction(torch.cat([x, self.context[ahead]], 1))

    def h(self, t: Tensor, x: Tensor) -> Tensor:
        return self.prior(x)

    def g(self, t: Tensor, x: Tensor) -> Tensor:
        return self.log_scale.exp().expand_as(x)

    def measurement(self) -> tuple[Tensor, Tensor]:
        intercept, loading = nn.functional.pad(self.free, (self.system.states, 0))
        return intercept, 1 + loading

    def loss(self, y: Tensor, steps: int, weight: float) -> Tensor:
        """Minus the evidence lower bound of windows, [row, window, indicator], with its KL terms weighted."""
        system, normal = self.system, torch.distributions.Normal
        self.context = self.encoder(y.flip(0))[0].flip(0)
        shift, log_sd = self.first(torch.cat([self.context[0], y[0]], 1)).chunk(2, 1)
        first = normal(y[0, :, : system.states] + shift, (log_sd - 1.5).exp())
        times, step = system.gap * torch.arange(len(y), dtype=torch.float64), system.gap / steps
        # All of a batch's increments at once, which is several times quicker than torchsde's Brownian tree.
        noise = Increments((len(y) * steps + 1, y.shape[1], system.states), step)
        x, divergence = torchsde.sdeint(self, first.rsample(), times, noise, "euler", step, logqp=True)
        intercept, loading = self.measurement()
        mean = intercept + loading * x[..., torch.arange(system.indicators) % system.states]
        of_first = torch.distributions.kl_divergence(
            first, normal(self.first_prior[0], self.first_prior[1].exp())
        )
        fit = normal(mean, self.log_noise.exp()).log_prob(y).sum()
        return (weight * (divergence.sum() + of_first.sum()) - fit) / y.shape[:2].numel()

    def learned(self, steps: int) -> Learned:
        drift, parts = on_arrays(self.prior), (*self.measurement(), (2 * self.log_noise).exp())
        advance = stepping(drift, self.log_scale.detach().exp().numpy(), self.system.gap, steps, heun=False)
        return Learned(advance, drift, *(part.detach().numpy() for part in parts))


class Increments:
    """A Brownian motion that may be asked for each step once, in order. The KL term has a column too."""

    levy_area_approximation = "none"

    def __init__(self, size: tuple[int, int, int], step: float) -> None:
        self.shape, self.step = (size[1], size[2] + 1), step
        self._noise = iter(torch.randn(size[0], *self.shape))

    def __call__(self, start: Tensor, end: Tensor) -> Tensor:
        return next(self._noise) * float(end - start) ** 0.5


def trained(
    system: System, readings: np.ndarray, tuning: Tuning, seconds: list[float], seed: int
) -> Iterator[tuple[float, Learned]]:
    """The running mean of its weights at each of these CPU times. Its learning rate falls up to the last."""
    torch.manual_seed(seed)
    model, y, spent, count = LatentSDE(system), torch.tensor(readings, dtype=torch.float32), 0.0, 0
    optimizer = torch.optim.Adam(model.parameters(), tuning.learning_rate)
    average = torch.optim.swa_utils.AveragedModel(
        model, multi_avg_fn=torch.optim.swa_utils.get_ema_multi_avg_fn(0.95)
    )
    windows = y.unfold(1, tuning.window, 1).flatten(0, 1).permute(2, 0, 1)
    for until in seconds:
        began = time.process_time() - spent
        while (spent := time.process_time() - began) < until:
            count += 1
            optimizer.param_groups[0]["lr"] = tuning.learning_rate * 0.05 ** (spent / seconds[-1])
            optimizer.zero_grad()
            batch = windows[:, torch.randint(windows.shape[1], (tuning.batch,))]
            model.loss(batch, tuning.steps, min(count / ANNEALING, 1)).backward()
            if nn.utils.clip_grad_norm_(model.parameters(), 10.0).isfinite():
                optimizer.step()
            average.update_parameters(model)
        yield spent, average.module.learned(tuning.steps)
