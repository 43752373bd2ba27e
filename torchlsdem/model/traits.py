"""What kind of equation a model has, which decides how it can be stepped and sampled."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.graph import Graph, Phase, degree
from torchlsdem.engine.tracing import Tracer
from torchlsdem.engine.trees import leaves, mapped
from torchlsdem.model.dynamics.equation import Equation
from torchlsdem.model.dynamics.trial import check_dynamics
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.problem import Problem


@dataclass(frozen=True)
class Traits:
    """Read from the operations that the dynamics performs, so they hold at every state. Where those cannot
    be followed, the answer is the cautious one."""

    linear_drift: bool
    steady_noise: bool  # whether the diffusion is free of the state
    steady_in_gaps: bool  # whether the equation stays the same from one row of the data to the next

    @classmethod
    @torch.enable_grad()  # type: ignore[no-untyped-call]  # The tracer refuses `no_grad`.
    def of(cls, problem: Problem) -> "Traits":
        equation, x = typical(problem)
        tracer = Tracer(Graph())
        given = mapped(
            lambda t: tracer.unknown(t, Phase.BEFORE, True), (x, equation.parameters, equation.inputs)
        )
        state, parameters, inputs = given
        weights = mapped(
            lambda t: tracer.unknown(t[:, None, None], Phase.BEFORE, True)[0, 0], equation.weights
        )
        traced = Equation(
            equation.dynamics, replace(equation.domain, bounded=False), parameters, inputs, weights
        )
        clocks = [
            inputs[name]
            for name in ("t", "hour", *problem.input.names * problem.input.is_latent)
            if name in inputs
        ]

        def degrees(method: str) -> tuple[int, int]:
            """In the state, and in what changes within a gap."""
            try:
                results = list(tracer.scalars(traced.call(method, state)[0]).flat)
            except Exception:  # Users' code can fail in any way on a traced tensor.
                return 2, 2
            in_state, in_time = (
                [s for t in leaves(part) for s in tracer.scalars(t).flat] for part in (state, clocks)
            )
            return degree(results, in_state), degree(results, in_time)

        (drift, drift_in_time), (noise, noise_in_time) = degrees("drift"), degrees("diffusion")
        designs = [
            parameter.design
            for parameter in problem.parameters.values()
            if parameter.declaration.part == "dynamics"
        ]
        in_time = drift_in_time or noise_in_time or any(design and design.uses_time for design in designs)
        return cls(drift <= 1, noise == 0, not in_time)


def rough_states(problem: Problem, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """[point, q]: each state's first indicator, interpolated in time and kept inside the domain."""
    panel, centre = problem.panel, problem.scales.centre.numpy()
    states, span = np.tile(centre, (len(time), 1)), 1e3 * (panel.time.max() or 1.0)
    for factor, indicator in problem.structure.markers.items():
        if (seen := ~np.isnan(problem.y[:, indicator])).any():
            at = (panel.subject * span + panel.time)[seen]
            states[:, factor] = np.interp(subject * span + time, at, problem.scores[seen, indicator])
    lower, upper = (0.95 * end.numpy() + 0.05 * centre for end in (problem.lower, problem.upper))
    return np.asarray(np.clip(states, lower, upper))


def typical(problem: Problem) -> tuple[Equation, Tensor]:
    """The equation at its starting values, and states like the data's, on the CPU in float64."""
    evaluator = Evaluator(problem, torch.device("cpu"), torch.float64)
    # Sizes that differ from each other and from any likely q, so that a mix-up of axes cannot broadcast.
    rows = np.linspace(0, len(problem.y) - 1, 13).astype(int)
    design_points = evaluator.design_points(["dynamics"], problem.panel.frame(rows))
    equation = evaluator(evaluator.space.guess()[0].expand(7, -1)).equation(design_points)
    states = evaluator.tensor(rough_states(problem, problem.panel.subject[rows], problem.panel.time[rows]))
    return equation, states.expand(7, 11, -1, -1)


def examine(problem: Problem) -> frozenset[str]:
    """Checks the dynamics, and names the parameters and weights that enter only its drift."""
    equation, x = typical(problem)
    return frozenset({*equation.parameters, *equation.weights} - check_dynamics(equation, x))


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
