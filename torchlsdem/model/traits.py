"""What kind of equation a model has, which decides how it can be stepped and sampled."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchlsdem.model.dynamics.trial import check_gradients, check_values
from torchlsdem.model.own_code import check_nodes_are_separate, mistraced, traced
from torchlsdem.model.probes import methods_of, typical
from torchlsdem.model.problem import Problem


@dataclass(frozen=True)
class Traits:
    """Read from the operations that the dynamics performs, so they hold at every state. Where those cannot
    be followed, the answer is the cautious one."""

    linear_drift: bool
    steady_noise: bool  # whether the diffusion is free of the state
    steady_in_gaps: bool  # whether the equation stays the same from one row of the data to the next
    mistraced: str = ""  # a function of the user's that the engine must not compile

    @classmethod
    def of(cls, problem: Problem) -> "Traits":
        if culprit := mistraced(problem):
            return cls(False, False, False, culprit)
        equation, x = typical(problem)
        equation = replace(equation, domain=replace(equation.domain, bounded=False))
        names = ("t", "hour", *problem.input.names * problem.input.is_latent)
        clocks = [equation.inputs[name] for name in names if name in equation.inputs]

        def degrees(method: str) -> tuple[int, int]:
            """In the state, and in what changes within a gap."""
            try:
                function = traced(methods_of(problem)[method], equation, x)
            except Exception:  # Users' code can fail in any way on a traced tensor.
                return 2, 2
            return function.degree(x), function.degree(clocks)

        (drift, drift_in_time), (noise, noise_in_time) = degrees("drift"), degrees("diffusion")
        designs = [
            parameter.design
            for parameter in problem.parameters.values()
            if parameter.declaration.part == "dynamics"
        ]
        in_time = drift_in_time or noise_in_time or any(design and design.uses_time for design in designs)
        return cls(drift <= 1, noise == 0, not in_time)


def examine(problem: Problem) -> frozenset[str]:
    """Checks the dynamics, and names the parameters and weights that enter only its drift."""
    equation, x = typical(problem)
    check_values(equation, x)
    check_nodes_are_separate(problem)
    return frozenset({*equation.parameters, *equation.weights} - check_gradients(equation, x))


@torch.no_grad()
def uses_t(problem: Problem) -> bool:
    """Whether a formula names `t`, or the equation changes with it over the longest recording."""
    if any(each.design and "t" in each.design.variables for each in problem.parameters.values()):
        return True
    equation, x = typical(problem)
    answers, weights = (
        [],
        {name: each + 0.1 for name, each in equation.weights.items()},
    )  # They may start at 0.
    for t in np.linspace(0, problem.panel.time.max(), 8):
        inputs = {**equation.inputs, "t": torch.full_like(equation.inputs["t"], t)}
        moved = replace(equation, inputs=inputs, weights=weights)
        answers.append(torch.cat([moved.call(method, x)[0].flatten() for method in ("drift", "diffusion")]))
    return not all(torch.allclose(answers[0], other, equal_nan=True) for other in answers)


@torch.no_grad()
def learns_diffusion(problem: Problem) -> bool:
    """Whether the diffusion changes with the weights. `examine` says what is wrong with one that fails."""
    if not problem.weights:
        return False
    equation, x = typical(problem)
    try:
        moved = ({name: each + shift for name, each in equation.weights.items()} for shift in (0.1, 0.3))
        return not torch.equal(*(replace(equation, weights=each).call("diffusion", x)[0] for each in moved))
    except Exception:  # Anything may go wrong in a user's code.
        return False
