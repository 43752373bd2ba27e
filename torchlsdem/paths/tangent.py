"""A surrogate whose forces need no network, for a move that leaves the drift's weights alone.

The drift is replaced at each node by its tangent about the reference, once for a whole trajectory. The
surrogate and the force both come from that linear equation. What the force then lacks is mostly a
constant, which one true gradient at a fixed θ supplies. The true weight decides acceptance, so any further
error costs mixing and nothing else.
"""

import torch
from torch import Tensor

from torchlsdem.engine.compiler.tracing import with_gradient_of
from torchlsdem.model.dynamics.equation import Tangent
from torchlsdem.paths.node_model import NodeInputs
from torchlsdem.paths.surrogate import Reference, Surrogate
from torchlsdem.paths.target import Lanes, State


@torch.no_grad()
def tangents(lanes: Lanes, state: State, reference: Reference) -> Tangent:
    """The `state` must have none of the chain's own values of what the move changes."""
    kernel = lanes.target.engine.map(lanes.target.node_model.tangent)
    return kernel(lanes.given(state), reference.mean[:, :-1], reference.variance[:, :-1])  # type: ignore[no-any-return]


class TangentSurrogate(Surrogate):
    """`given` has the tangents. Its weight has their gradient, and their value too unless it `is_exact`."""

    def __init__(self, lanes: Lanes, given: NodeInputs, reference: Reference, is_exact: bool) -> None:
        self.is_exact = False
        super().__init__(lanes, given, reference)
        self.is_exact = is_exact

    def unwhiten(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        path, log_weight = super().unwhiten(noise)
        if not self.is_exact:
            return path, log_weight
        with torch.no_grad():
            exact = self.true_weight(noise)
        return path, with_gradient_of(log_weight, exact)

    def true_weight(self, noise: Tensor) -> Tensor:
        given = self.given._replace(tangent=None)
        return self._passes.forward(self.entry, given, self.conditional, noise)[1]  # type: ignore[no-any-return]
