"""Trying a Dynamics before sampling, so that a mistake in it is explained where it is made."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlsdem.errors import InputError
from torchlsdem.model.dynamics.equation import Equation

SHAPES = (
    "x is [..., q] and a scalar parameter is [..., 1], so keep the last axis: take the components with "
    "x.split(1, dim=-1) and join them with torch.cat(..., dim=-1)."
)


def check_values(equation: Equation, x: Tensor) -> None:
    """`x` holds typical states."""
    dynamics, name = equation.dynamics, type(equation.dynamics).__name__
    if dynamics.noise not in ("diagonal", "full"):
        raise InputError(f"{name}.noise is 'diagonal' or 'full', not {dynamics.noise!r}.")
    for method in ("drift", "diffusion"):
        is_matrix = method == "diffusion" and dynamics.noise == "full"
        _check_value(_evaluated(equation, method, x), x, f"{name}.{method}", is_matrix)


def check_gradients(equation: Equation, x: Tensor) -> set[str]:
    """Returns the parameters and weights on which the diffusion depends."""
    name = type(equation.dynamics).__name__
    used = {
        method: _dependencies(equation, method, x, f"{name}.{method}") for method in ("drift", "diffusion")
    }
    if equation.dynamics.smooths:
        _check_smoothed(equation, x, f"{name}.smoothed")
    if unused := [key for key in equation.parameters if key not in used["drift"] | used["diffusion"]]:
        raise InputError(
            f"{name} declares {', '.join(unused)}, but neither its drift nor its diffusion uses it."
        )
    return used["diffusion"]


def check_measurement(equation: Equation, x: Tensor, indicators: int) -> None:
    """`equation` holds a `Measurement`."""
    name = type(equation.dynamics).__name__
    mean = _evaluated(equation, "mean", x)
    if mean.shape != (*x.shape[:-1], indicators):
        raise InputError(
            f"{name}.mean gave shape {list(mean.shape)} for states of shape {list(x.shape)}. It must be "
            f"[..., {indicators}], with an entry for each indicator. The class's `states`, or the model's "
            f"`factors`, give the number of states. {SHAPES}"
        )
    _check_finite(mean, x, f"{name}.mean")
    used = _dependencies(equation, "mean", x, f"{name}.mean")
    if unused := [key for key in equation.parameters if key not in used]:
        raise InputError(f"{name} declares {', '.join(unused)}, but its `mean` does not use it.")


def _evaluated(equation: Equation, method: str, x: Tensor) -> Tensor:
    try:
        return equation.call(method, x)[0]
    except Exception as error:  # Anything may go wrong in a user's code.
        hint = SHAPES if "size" in str(error) or "shape" in str(error) else ""
        hint = hint or ("Use torch operations throughout, not NumPy." if "numpy" in str(error) else "")
        hint = hint or ("It must draw no random numbers." if "random" in str(error) else "")
        hint += " The class's `states` gives q." * (method == "mean" and hint == SHAPES)
        label = f"{type(equation.dynamics).__name__}.{method}"
        raise InputError(f"{label} failed on states of shape {list(x.shape)}: {error}. {hint}") from error


def _dependencies(equation: Equation, method: str, x: Tensor, label: str) -> set[str]:
    def evaluate(tensors: dict[str, Tensor]) -> Tensor:
        parameters, weights = (
            {key: tensors[key] for key in part} for part in (equation.parameters, equation.weights)
        )
        moved = replace(equation, parameters=parameters, weights=weights)
        return _evaluated(moved, method, tensors["the state"])

    given = {"the state": x, **equation.parameters, **equation.weights}
    with torch.enable_grad():  # type: ignore[no-untyped-call]
        leaves = {key: tensor.detach().clone().requires_grad_() for key, tensor in given.items()}
        value = evaluate(leaves)
        found = [None] * len(leaves)
        if value.requires_grad:
            found = torch.autograd.grad(value.sum(), list(leaves.values()), allow_unused=True)  # type: ignore[assignment]
    if not torch.allclose(value.detach(), evaluate(given), rtol=1e-4):
        raise InputError(
            f"{label} gives other values while its gradient is taken, as when a `try` hides that NumPy has "
            "failed. Use torch operations throughout."
        )
    used = {key for key, gradient in zip(leaves, found, strict=True) if gradient is not None}
    for key, gradient in zip(leaves, found, strict=True):
        # A variance that is fixed at 0 needs no gradient.
        if (
            gradient is not None
            and not (gradient.isfinite() | ((given[key] == 0) & (key in equation.parameters))).all()
        ):
            raise InputError(
                f"{label} has a gradient in {key} that is not finite. A torch.where does not protect the "
                "gradient from its unused branch: clamp the argument of the log, root or power instead."
            )
        if key not in used and not torch.equal(
            evaluate(given | {key: given[key] * 1.01 + 1e-3}), evaluate(given)
        ):
            raise InputError(
                f"{label} depends on {key}, but its gradient is detached, and the sampler needs it. Use "
                "torch operations throughout, without .detach(), .item(), NumPy, torch.tensor(...) or "
                "no_grad."
            )
    return used


def _check_smoothed(equation: Equation, x: Tensor, label: str) -> None:
    """Over a narrow spread its mean must be the drift itself, or refining would not lead to the equation."""
    try:
        mean, slope = equation.smoothed(x, 1e-7 * (x.abs().mean() + 1e-30).expand_as(x))
        torch.broadcast_shapes(slope.shape[:-1], x.shape)
    except Exception as error:  # Anything may go wrong in a user's code.
        raise InputError(
            f"{label} failed: {error}. It returns the drift's mean, [..., q], and its slope, [..., q, q]."
        ) from error
    _check_value(mean, x, label, is_matrix=False)
    drift = equation.drift(x)
    if not slope.isfinite().all() or (mean - drift).abs().mean() > 1e-2 * drift.abs().mean():
        raise InputError(f"{label} must give a finite slope, and the drift itself as the spread goes to 0.")


def _check_value(value: Tensor, x: Tensor, label: str, is_matrix: bool) -> None:
    shape = value.shape[:-1] if is_matrix else value.shape
    fits = len(shape) <= x.ndim and all(
        size in (1, full) for size, full in zip(shape[::-1], x.shape[::-1], strict=False)
    )
    needs_all = is_matrix or label.endswith("drift")
    if not fits or (needs_all and shape[-1:] != x.shape[-1:]) or 1 < len(shape) < x.ndim:
        expected = "[..., q, m], since `noise` is 'full'" if is_matrix else "[..., q]"
        hint = (
            SHAPES if value.ndim <= x.ndim else "For a whole matrix S, declare noise = 'full' in the class."
        )
        raise InputError(
            f"{label} gave shape {list(value.shape)} for states of shape {list(x.shape)}. It must be "
            f"{expected}. {hint}"
        )
    _check_finite(value, x, label)


def _check_finite(value: Tensor, x: Tensor, label: str) -> None:
    if not value.isfinite().all():
        raise InputError(
            f"{label} is not finite at states like the data's, from {x.min():.3g} to {x.max():.3g}. If the "
            "states must stay in a range, declare it, as in domain = constraints.positive."
        )
