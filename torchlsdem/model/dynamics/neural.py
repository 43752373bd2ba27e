"""A drift that is learned, with its uncertainty."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchlsdem.errors import InputError
from torchlsdem.model.dynamics.catalogue import built_in, make_dynamics
from torchlsdem.model.dynamics.sde import NARROW, Dynamics, Named, Parameter, Scales, as_matrix, secants
from torchlsdem.model.dynamics.usual_priors import diffusion_prior


@built_in("neural")
class Neural(Dynamics):
    """A small network over the state and `covariates`, alone or added to the drift of `base`."""

    diffusion_var = Parameter(diffusion_prior, "vector")

    def __init__(
        self, hidden: int | Sequence[int] | None = None, covariates: Sequence[str] = (), base: Any = None
    ) -> None:
        super().__init__()
        self.hidden = None if hidden is None else [hidden] if isinstance(hidden, int) else list(hidden)
        if not all(isinstance(width, int) and width > 0 for width in self.hidden or ()):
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
        usual = scales.width if self.base is None else NARROW
        widths = [len(moments), *([usual] if self.hidden is None else self.hidden), scales.q]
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
