"""A command-line option for every key of `[sampler]`, made from the fields of `Settings`."""

import dataclasses
import inspect
import tomllib
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any

import typer

from torchlsdem.sampling.settings import Settings

_HELP = {
    "method": "auto, or paper for the paper's moves alone.",
    "step": "The longest time step at resolution 1: a duration such as 5min, or model time.",
    "resolutions": "How many grids, each twice as fine as the last; auto refines until the answer settles.",
    "max_resolutions": "Where auto stops refining.",
    "chains": "The number of chains.",
    "warmup": "Warm-up iterations per chain, at each resolution.",
    "draws": "Draws per chain, at each resolution; 200,1000 gives one number per resolution.",
    "seed": "The seed, which fixes every draw.",
    "device": "auto, cpu, cuda or cuda:1.",
    "dtype": "float32 or float64, for the paths.",
    "compile": "false runs plain torch, in place of compiled loops.",
    "scheme": "linearized or euler: how a time step is computed. The paper's method defaults to euler.",
    "threads": "How many cores to use; by default all that this process may.",
    "alpha": "The bridge's regularization; tuned in warm-up unless given.",
    "cross_probability": "How often the paper's method tries its cross-resolution move.",
    "cross_alpha": "The regularization of that move's bridge.",
    "pool_memory": "GiB for that move's pool of draws.",
    "max_memory": "Refuse a run that would need more GiB than this.",
    "sampled": "all, or last_layer to leave a network's other weights at --start.",
}


def with_sampler_options(command: Callable, keys: Iterable[str] = ()) -> Callable:
    """Show typer an option for each of these settings, or else of all, in place of `**options`."""
    own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
    added = [_option(key) for key in keys or (field.name for field in dataclasses.fields(Settings))]
    command.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
    return command


def _option(key: str) -> inspect.Parameter:
    option = typer.Option(
        help=_HELP.get(key), metavar="VALUE", rich_help_panel="Overrides of the sampler table"
    )
    return inspect.Parameter(
        key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[str | None, option]
    )


def sampler_overrides(options: Mapping[str, str | None]) -> dict[str, Any]:
    """The options that were given, with the values that the same text has in a study file."""
    return {key: _value(text) for key, text in options.items() if text is not None}


def _value(text: str) -> Any:
    """A shell has already taken the quotes off text, and a list needs no brackets."""
    if not text.strip():
        return text
    for spelling in (text.lower(), f"[{text}]", f"0{text}"):
        try:
            return tomllib.loads(f"value = {spelling}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            continue
    return text
