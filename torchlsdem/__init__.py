"""Exact Bayesian inference for latent stochastic differential equations, on batched PyTorch.

    data = read("readings.csv", id="id", time="time", indicators=["sbp", "dbp", "hr"])
    result = fit(Model(DualOU(daytime="wake")), data, out="runs/first")
    result.summary()

The names below are imported on first use, so that the command line starts without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchlsdem.errors import InputError, InputWarning

if TYPE_CHECKING:
    from torchlsdem.data import read
    from torchlsdem.model.builtin import OU, CoxIngersollRoss, DoubleWell, DualOU, LotkaVolterra, Neural
    from torchlsdem.model.dynamics import Dynamics, Parameter
    from torchlsdem.model.model import Model
    from torchlsdem.paths.simulation import simulate
    from torchlsdem.posterior.compare import compare
    from torchlsdem.results import Fit, fit, load
    from torchlsdem.sampling.monitors import Monitor

__version__ = "0.1.0"

__all__ = [
    "OU",
    "CoxIngersollRoss",
    "DoubleWell",
    "DualOU",
    "Dynamics",
    "Fit",
    "InputError",
    "InputWarning",
    "LotkaVolterra",
    "Model",
    "Monitor",
    "Neural",
    "Parameter",
    "__version__",
    "compare",
    "fit",
    "load",
    "read",
    "simulate",
]

_EXPORTS = {
    "data": ("read",),
    "model.builtin": ("OU", "CoxIngersollRoss", "DoubleWell", "DualOU", "LotkaVolterra", "Neural"),
    "model.dynamics": ("Dynamics", "Parameter"),
    "model.model": ("Model",),
    "paths.simulation": ("simulate",),
    "posterior.compare": ("compare",),
    "results": ("Fit", "fit", "load"),
    "sampling.monitors": ("Monitor",),
}


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
