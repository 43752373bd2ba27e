"""Importing the class that "module:Class" names. Only the command line does this, never a saved run."""

import importlib
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from torchlsdem.errors import InputError
from torchlsdem.model.dynamics.catalogue import make_dynamics
from torchlsdem.model.dynamics.sde import Dynamics, Part
from torchlsdem.model.own_measurement import Measurement, make_measurement


def build_dynamics(value: Any, folder: Path) -> Any:
    """A study file's `dynamics`, with a user's class constructed. `Model` deals with anything else."""
    keys = dict(value) if isinstance(value, dict) else {"name": value}
    name = keys.get("name")
    if name == "neural" and "base" in keys:
        return keys | {"base": build_dynamics(keys["base"], folder)}
    if not (isinstance(name, str) and ":" in name):
        return value
    return _constructed(make_dynamics, Dynamics, keys, folder)


def build_measurement(value: Any, folder: Path) -> Any:
    keys = dict(value) if isinstance(value, dict) else {"name": value}
    return (
        _constructed(make_measurement, Measurement, keys, folder)
        if isinstance(keys.get("name"), str)
        else value
    )


def _constructed(make: Callable[[Any], Any], base: type[Part], keys: dict[str, Any], folder: Path) -> Any:
    name = keys["name"]
    kind = import_dynamics(name, folder, base)
    try:
        return make(keys | {"name": kind})
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Constructing {name} failed{_cause(error)}") from None


def import_dynamics(name: str, folder: Path, *bases: type[Part]) -> type[Part]:
    """The class that `name` points to, in `folder`, the working directory or an installed package."""
    module_name, _, class_name = name.rpartition(":")
    module_name = module_name.removesuffix(".py")
    if not all(part.isidentifier() for part in (*module_name.split("."), class_name)):
        raise InputError(
            f'Write {name!r} as "module:Class", such as "growth:Logistic" for a class in growth.py.'
        )
    module, bases = _import(module_name, folder), bases or (Dynamics,)
    classes = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, bases) and value not in bases
    }
    if class_name not in classes:
        raise InputError(
            f"{getattr(module, '__file__', module_name)} has no subclass of "
            f"torchlsdem.{' or '.join(base.__name__ for base in bases)} called {class_name}. "
            f"It has {', '.join(classes) or 'none'}."
        )
    return classes[class_name]


def _import(module_name: str, folder: Path) -> ModuleType:
    # These folders lead the path for this import alone: a stray random.py in them must not break torch.
    folders = [str(folder.resolve()), str(Path.cwd())]
    sys.path[:0] = folders
    importlib.invalidate_caches()
    try:
        return importlib.import_module(module_name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(f"{error.name}."):
            file = Path(*module_name.split(".")).with_suffix(".py")
            raise InputError(f"There is no module {module_name}. Put {file} in {folders[0]}.") from None
        raise InputError(f"Importing {module_name} failed{_cause(error)}") from None
    finally:
        for entry in folders:
            sys.path.remove(entry)


def _cause(error: Exception) -> str:
    """The error with its place in the user's code, which a traceback would otherwise have shown."""
    package = Path(__file__).parents[1]
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [f for f in frames if "importlib" not in f.filename and package not in Path(f.filename).parents]
    place = f" at line {theirs[0].lineno} of {theirs[0].filename}" if theirs else ""
    return f"{place}: {type(error).__name__}: {error}"
