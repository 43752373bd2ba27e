"""Priors as text: "Normal(0, 10)" to a Pyro distribution, and back for a saved run.

The text is parsed and never evaluated. It may hold a distribution's name, numbers, lists of numbers and
other distributions, as in "FoldedDistribution(StudentT(3, 0, 1))".
"""

import ast
import inspect
import math
from typing import Any

import pyro.distributions
import torch
from torch.distributions import Distribution
from torch.distributions.utils import lazy_property

from torchlsdem.errors import InputError, suggestion

_FAMILIES: dict[str, type[Distribution]] = {
    name: family
    for name, family in vars(pyro.distributions).items()
    if isinstance(family, type) and issubclass(family, Distribution) and name != "Distribution"
}
_WHOLE_NUMBERS = ("dim", "reinterpreted_batch_ndims")
# Distributions that take a matrix in one of three forms all keep `scale_tril`.
_NOT_DESCRIBED = ("validate_args", "covariance_matrix", "precision_matrix")
_ATTRIBUTES = {"base_distribution": "base_dist"}


def parse_prior(text: str) -> Distribution:
    """The float64 Pyro distribution that `text` names, such as "Gamma(2, rate=0.5)"."""
    try:
        try:
            call = ast.parse(text.strip(), mode="eval").body
        except (SyntaxError, ValueError, AttributeError, RecursionError):
            call = ast.Constant(None)
        return _build(call)
    except InputError as error:
        raise InputError(f"The prior {text!r} cannot be used: {error}") from None


def _signature(family: type[Distribution]) -> inspect.Signature:
    _, *parameters = inspect.signature(family.__init__).parameters.values()
    return inspect.Signature([parameter for parameter in parameters if parameter.name != "validate_args"])


def _family(node: ast.expr) -> type[Distribution]:
    match node:
        case ast.Name(id=name) | ast.Attribute(value=ast.Name(id="dist"), attr=name):
            if name in _FAMILIES:
                return _FAMILIES[name]
            hint = suggestion(name, _FAMILIES) or " Try Normal, LogNormal or Gamma."
            raise InputError(f"Pyro has no distribution called {name}.{hint}")
    raise InputError('write a distribution\'s name and its numbers, such as "Normal(0, 10)".')


def _build(call: ast.expr) -> Distribution:
    if not isinstance(call, ast.Call):
        raise InputError('write a distribution and its numbers, such as "Normal(0, 10)".')
    family = _family(call.func)
    signature = _signature(family)
    usage = f"{family.__name__}({', '.join(signature.parameters)})"
    try:
        bound = signature.bind(*call.args, **{str(keyword.arg): keyword.value for keyword in call.keywords})
    except TypeError as error:
        raise InputError(f"{error}. Write {usage}.") from None
    arguments = {name: _argument(name, node) for name, node in bound.arguments.items()}
    _check_ranges(family, arguments)
    try:
        prior = family(**arguments)
        discrete = prior.support is not None and prior.support.is_discrete
    except Exception as error:  # constructors check little, and so fail in many ways
        raise InputError(f"{usage} does not take these values. {error}") from None
    if discrete:
        raise InputError(f"{family.__name__} is discrete, and parameters are continuous.")
    return prior


def _check_ranges(family: type[Distribution], arguments: dict[str, Any]) -> None:
    """Checked here because torch's own validation can be switched off for the whole process."""
    if {"low", "high"} <= arguments.keys() and not (arguments["low"] < arguments["high"]).all():
        raise InputError("low must be less than high.")
    ranges: dict = family.arg_constraints if isinstance(family.arg_constraints, dict) else {}
    for name, allowed in ranges.items():
        bound = getattr(allowed, "lower_bound", None)
        if bound is not None and name in arguments and not allowed.check(arguments[name]).all():
            raise InputError(f"{name} must be greater than {bound:g}, not {arguments[name].tolist()}.")


def _argument(name: str, node: Any) -> Any:
    if isinstance(node, ast.Call) and name.startswith("base_dist"):
        return _build(node)
    value = _numbers(name, node)
    if name in _WHOLE_NUMBERS:
        if not (isinstance(value, float) and value.is_integer()):
            raise InputError(f"{name} must be a whole number.")
        return int(value)
    try:
        return torch.tensor(value, dtype=torch.float64)
    except (TypeError, ValueError):
        raise InputError(f"the rows of {name} must be lists of the same length.") from None


def _numbers(name: str, node: Any) -> float | list:
    if isinstance(node, ast.List | ast.Tuple) and node.elts:
        return [_numbers(name, item) for item in node.elts]
    try:
        value = ast.literal_eval(node)
        if type(value) in (int, float) and math.isfinite(value):
            return float(value)
    except (ValueError, TypeError, OverflowError):
        pass
    raise InputError(f"{name} must be a finite number or a list of numbers, written out.")


def describe_prior(prior: Distribution) -> str | dict[str, Any]:
    """A JSON value for `prior`: its text where that rebuilds it, else a record that only identifies it."""
    try:
        text = _text(prior)
        rebuilt = parse_prior(text)
        if (rebuilt.batch_shape, rebuilt.event_shape) == (prior.batch_shape, prior.event_shape):
            return text
    except (InputError, AttributeError):
        pass
    return _record(prior)


def restore_prior(description: str | dict[str, Any]) -> Distribution:
    """The inverse of `describe_prior`."""
    if isinstance(description, str):
        return parse_prior(description)
    raise InputError(
        f"This run has a prior of the class {description.get('class')}, which cannot be rebuilt from a "
        "saved run. Build the Model again in Python, and pass it: load(folder, model)."
    )


def _text(value: Any) -> str:
    if not isinstance(value, Distribution):
        return repr(value.tolist()) if isinstance(value, torch.Tensor) else repr(value)
    name = type(value).__name__
    if type(value) not in (_FAMILIES.get(name), getattr(torch.distributions, name, None)):
        raise InputError(f"{name} is not one of Pyro's distributions.")
    keys = [key for key in _signature(type(value)).parameters if key not in _NOT_DESCRIBED]
    return f"{name}({', '.join(f'{key}={_text(getattr(value, _ATTRIBUTES.get(key, key)))}' for key in keys)})"


def _record(value: Any, depth: int = 8) -> Any:
    """The contents of an object without its caches and addresses, which would differ from run to run."""
    if isinstance(value, torch.Tensor):
        return repr(value.tolist())
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, list | tuple):
        return [_record(item, depth - 1) for item in value]
    fields = {
        name: _record(field, depth - 1)
        for name, field in sorted(getattr(value, "__dict__", {}).items())
        if depth > 0
        and name not in ("_validate_args", "_cached_x_y")
        # A transform caches its inverse here, whereas an inverse is defined by it.
        and (name != "_inv" or type(value).__name__ == "_InverseTransform")
        and not isinstance(inspect.getattr_static(type(value), name, None), lazy_property)
    }
    return {"class": type(value).__name__, "fields": fields}
