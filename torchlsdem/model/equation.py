"""A Dynamics with its parameters and inputs filled in, so that it is a function of the state alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.model.dynamics import Dynamics, Named


@dataclass(frozen=True)
class Domain:
    """A box of states. Outside it a density is zero, and the equation is never evaluated."""

    lower: Tensor  # [q]
    upper: Tensor
    safe: Tensor  # a state inside
    bounded: bool

    def clean(self, x: Tensor) -> Tensor:
        return torch.where((x > self.lower) & (x < self.upper), x, self.safe) if self.bounded else x

    def confine(self, log_density: Tensor, x: Tensor) -> Tensor:
        if not self.bounded:
            return log_density
        return torch.where(((x > self.lower) & (x < self.upper)).all(-1), log_density, -torch.inf)


@dataclass(frozen=True)
class Equation:
    """States are [chain, position, cell, q]. Parameters and inputs have length 1 where they do not vary."""

    dynamics: Dynamics
    domain: Domain
    parameters: dict[str, Tensor]
    inputs: dict[str, Tensor]
    weights: dict[str, Tensor]  # [chain, ...]

    def drift(self, x: Tensor) -> Tensor:
        return self.call("drift", x)

    def root(self, x: Tensor) -> Tensor:
        """The root of S Sᵀ, [chain, position, cell, q, q], with length 1 where it does not vary."""
        scale = self.call("diffusion", x)
        if self.dynamics.noise == "full":
            root = algebra.cholesky(algebra.square(scale))
        else:
            root = algebra.diagonal_matrix(scale.abs().expand(*scale.shape[:-1], x.shape[-1]))
        return root[(None,) * (5 - root.ndim)]

    def at(self, positions: slice) -> "Equation":
        return self.along(1, lambda tensor: tensor[:, positions])

    def at_each(self, position: Tensor) -> "Equation":
        """At one position in each cell, given as [cell]."""
        return self.along(1, lambda tensor: pick(tensor, position))

    def in_cells(self, cells: Tensor) -> "Equation":
        return self.along(2, lambda tensor: tensor.index_select(2, cells))

    def along(self, axis: int, select: Callable[[Tensor], Tensor]) -> "Equation":
        def selected(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
            return {
                name: select(value) if value.shape[axis] > 1 else value for name, value in tensors.items()
            }

        return replace(self, parameters=selected(self.parameters), inputs=selected(self.inputs))

    def call(self, method: str, x: Tensor) -> Tensor:
        x = self.domain.clean(x)
        if not self.weights:
            value = getattr(self.dynamics, method)(x, Named(self.parameters), Named(self.inputs))
            return value if isinstance(value, Tensor) else x.new_full((1,), value)

        def one_chain(x: Tensor, *tensors: dict[str, Tensor]) -> Tensor:
            weights, parameters, inputs = tensors
            arguments = (method, x, Named(parameters), Named(inputs))
            value = torch.func.functional_call(self.dynamics, weights, arguments)
            is_matrix = method == "diffusion" and self.dynamics.noise == "full"
            value = value if isinstance(value, Tensor) else x.new_full((1,), value)
            return value[(None,) * (3 + is_matrix - value.ndim)]

        chains = len(next(iter(self.weights.values())))
        parameters, inputs = (
            {name: value.expand(chains, *value.shape[1:]) for name, value in tensors.items()}
            for tensors in (self.parameters, self.inputs)
        )
        result: Tensor = torch.vmap(one_chain)(
            x.expand(chains, *x.shape[1:]), self.weights, parameters, inputs
        )
        return result


def pick(tensor: Tensor, position: Tensor) -> Tensor:
    """From [chain, position, cell, ...], each cell's entry at its own position, keeping the axis."""
    index = position.view(1, 1, -1, *[1] * (tensor.ndim - 3))
    return tensor.gather(1, index.expand(len(tensor), 1, *tensor.shape[2:]))
