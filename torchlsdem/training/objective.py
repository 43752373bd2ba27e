"""The training loss as a torch module, for any optimizer."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.adaptation.feasible import anchor
from torchlsdem.adaptation.warm_start import fitted_decoder
from torchlsdem.data import Panel
from torchlsdem.engine.devices import torch_threads
from torchlsdem.engine.randomness import Randomness
from torchlsdem.errors import InputError
from torchlsdem.model.binding import bind
from torchlsdem.model.cautions import caution
from torchlsdem.model.model import Model
from torchlsdem.model.traits import examine
from torchlsdem.paths.filtered import can_filter
from torchlsdem.paths.schemes import choose_scheme
from torchlsdem.runs.job import checked_panel
from torchlsdem.runs.launch import precise_enough
from torchlsdem.sampling.settings import OF_TRAINING, Settings
from torchlsdem.training.bound import Bound
from torchlsdem.training.result import Trained

MARGIN = 1e-3  # of a unit: how far θ stays from a linear constraint
PROJECTIONS = 4


class Objective(torch.nn.Module):
    """Called with some subjects' indices, it gives a loss whose minimum is near the posterior's mode.

    The loss is minus the log prior and a lower bound on the log likelihood, scaled up from the batch to all
    subjects, and divided by the number of rows. A hidden weight's default prior is centred on its starting
    value. Its parameters are `coefficients` and any `weights`, in units that suit one learning rate, such as
    0.03 for Adam. In training mode a call also learns where its subjects' paths and effects lie. `state_dict`
    has that, and the generator of the noise.

    Args:
        settings: `scheme`, `step`, `seed`, `device`, `dtype`, `compile`, `threads` and `max_memory`, as in
            `fit`. The device is the CPU, until `to` moves it.
    """

    def __init__(self, model: Model, data: Panel, **settings: Any) -> None:
        super().__init__()
        chosen = training_settings({"device": "cpu"} | settings)
        self.panel = checked_panel(model, data)
        caution(problem := bind(model, self.panel, is_limited=True))
        problem.panel.check_indicators()
        if not problem.labels.size:
            raise InputError("Every parameter is fixed, so there is nothing to estimate.")
        examine(problem)
        self.settings = precise_enough(chosen, problem, "dtype" in settings)
        self.scheme = choose_scheme(problem, self.settings.scheme, self.settings.step)
        if not can_filter(self.scheme):
            self.scheme.check_noise()
        self.bound = Bound.of(self.scheme, self.settings)
        self.rng = Randomness.seeded(self.settings.seed, self.bound.device)
        self.lost = 0.0  # the share of the last batch whose paths had no density, and were left out

        space = self.bound.target.space
        with torch.no_grad():  # As buffers these are saved, and the same in all processes.
            self.origin = torch.nn.Buffer(
                fitted_decoder(self.bound.target, anchor(self.bound.target).theta)[0]
            )
        # In these a step changes a wide layer no more than a narrow one, and a vague prior sets no pace.
        self.units, count = torch.nn.Buffer(space.prior_widths()), len(space.cells)
        self.units[count:].clamp_(max=1.0)
        self.coefficients, self.weights = (
            torch.nn.Parameter(self.origin.new_zeros(size)) if size else None
            for size in (count, space.size - count)
        )

    def __len__(self) -> int:
        return len(self.panel.ids)

    @property
    def theta(self) -> Tensor:
        """[coordinate], as the sampler has it: a positive parameter is on the log scale."""
        return self._placed()[0]

    def _placed(self) -> tuple[Tensor, Tensor]:
        """θ within its linear constraints, and how far outside them the parameters are, squared."""
        free = torch.cat([each for each in (self.coefficients, self.weights) if each is not None]).double()
        if free.device != self.bound.device:
            self._move_to(free.device)
        constraints, inside = self.bound.target.space.constraints, free
        normals = constraints.normal * self.units.double()
        lengths = normals.norm(dim=1).clamp(min=1e-300)
        for _ in range(PROJECTIONS * bool(len(normals))):
            short = (MARGIN - constraints.clearance(self.origin + self.units * inside) / lengths).clamp(min=0)
            inside = inside + (short / lengths) @ normals
        return self.origin + self.units * inside, (inside.detach() - free).square().sum()

    def _move_to(self, device: torch.device) -> None:
        state, self.settings = self.get_extra_state(), replace(self.settings, device=str(device))
        self.bound, self.rng = Bound.of(self.scheme, self.settings), Randomness.seeded(0, device)
        self.set_extra_state(state)

    def forward(self, subjects: Any = None) -> Tensor:
        """`subjects` are positions among the panel's `ids`, and by default all."""
        return self.loss(self._checked(subjects), np.arange(len(self)), len(self.panel.time))

    def loss(self, subjects: np.ndarray, among: np.ndarray, rows: int) -> Tensor:
        """For a batch from `among` these subjects, who have so many rows."""
        theta, outside = self._placed()
        total, gradient, kept = theta.new_zeros(()), torch.zeros_like(theta), theta.new_zeros(())
        distinct, counts = np.unique(subjects, return_counts=True)
        with torch_threads(self.bound.node_model.engine, int(self.bound.nodes_by_subject[distinct].sum())):
            for repeat in range(counts.max()):  # A batch may be drawn with replacement.
                bounds, slope = self.bound.visit(
                    theta[None], distinct[counts > repeat], self.rng, self.training
                )
                total, gradient = total + bounds.nan_to_num(0, 0, 0).sum(), gradient + slope[0]
                kept = kept + bounds.isfinite().sum()
        self.lost = 1 - float(kept) / len(subjects)
        likelihood = (total + gradient @ (theta - theta.detach())) * len(among) / kept.clamp(min=1)
        return (outside * len(among) - likelihood - self.bound.log_prior(theta[None], among)) / rows

    def _checked(self, subjects: Any) -> np.ndarray:
        if subjects is None:
            return np.arange(len(self))
        index = np.atleast_1d(subjects.tolist() if isinstance(subjects, Tensor) else subjects)
        if index.dtype.kind not in "iu" or index.ndim > 1 or not ((index >= 0) & (index < len(self))).all():
            raise InputError(
                f"A batch is a list of whole numbers from 0 to {len(self) - 1}, not {subjects!r}."
            )
        return index

    def result(self) -> Trained:
        """The present parameters, as `train` would return them."""
        return Trained.at(self.scheme, self.settings, self.panel, self.theta.detach())

    def get_extra_state(self) -> dict[str, Any]:
        generator = {"device": self.rng.device.type, "state": self.rng.generator.get_state()}
        return {"subjects": self.bound.state(), "generator": generator}

    def set_extra_state(self, state: Mapping[str, Any]) -> None:
        self.bound.restore(state["subjects"])
        self.rng.resume(state["generator"]["device"], state["generator"]["state"])

    __call__: Callable[..., Tensor]


def training_settings(keys: Mapping[str, Any]) -> Settings:
    settings = Settings.from_keys(keys)
    if strays := [key for key in keys if key not in OF_TRAINING]:
        raise InputError(
            f"`{strays[0]}` is a setting of `fit` alone. Training takes {', '.join(OF_TRAINING)}."
        )
    return replace(settings, chains=1)
