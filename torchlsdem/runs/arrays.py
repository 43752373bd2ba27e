"""Draws on disk: posterior.nc for the finest resolution, and records.npz for the other arrays."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchlsdem.errors import InputError
from torchlsdem.runs.folder import replacing, reporting_damage, write_netcdf
from torchlsdem.version import __version__

POSTERIOR = "posterior.nc"
RECORDS = "records.npz"
_REWRITE = (
    "Restore it from a copy, or write it again from the checkpoint with --resume (resume=True in Python)."
)

Records = dict[str, dict[str, np.ndarray]]


def check_names(labels: pd.DataFrame) -> None:
    """Refuse before sampling a name that posterior.nc could not hold after it."""
    axes = {"chain", "draw"}.union(*(coordinates for _, _, coordinates in _variables(labels)))
    if clashes := sorted(axes & set(labels["parameter"])):
        raise InputError(f"A parameter cannot be called `{clashes[0]}`, an axis of the draws. Rename it.")


def to_dataset(labels: pd.DataFrame, draws: np.ndarray) -> xr.Dataset:
    """A variable for each parameter, from draws that are [chain, draw, label]."""
    chains, count, _ = draws.shape
    variables = {}
    for name, columns, coordinates in _variables(labels):
        values = draws[..., columns].reshape(chains, count, *map(len, coordinates.values()))
        variables[name] = xr.DataArray(values, dims=("chain", "draw", *coordinates), coords=coordinates)
    return xr.Dataset(
        variables,
        coords={"chain": np.arange(chains), "draw": np.arange(count)},
        attrs={"inference_library": "torchlsdem", "inference_library_version": __version__},
    )


def write_posterior(folder: Path, dataset: xr.Dataset) -> None:
    checksums = {name: {"fletcher32": True} for name in dataset.data_vars}
    write_netcdf(
        folder / POSTERIOR,
        lambda file: dataset.to_netcdf(file, group="posterior", engine="h5netcdf", encoding=checksums),
    )


def read_posterior(folder: Path, labels: pd.DataFrame, chains: int, count: int) -> np.ndarray:
    """The draws as [chain, draw, label]."""
    with reporting_damage(folder / POSTERIOR, _REWRITE):
        dataset = xr.load_dataset(folder / POSTERIOR, group="posterior", engine="h5netcdf")
        draws = np.empty((chains, count, len(labels)))
        for name, columns, _ in _variables(labels):
            draws[..., columns] = dataset[name].to_numpy().reshape(chains, count, len(columns))
    return draws


def write_records(folder: Path, records: Records) -> None:
    arrays = {f"{name}/{key}": array for name, record in records.items() for key, array in record.items()}
    with replacing(folder / RECORDS) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read_records(folder: Path) -> Records:
    records: Records = {}
    with (
        reporting_damage(folder / RECORDS, _REWRITE),
        np.load(folder / RECORDS, allow_pickle=False) as archive,
    ):
        for path in archive.files:
            name, key = path.split("/", 1)
            records.setdefault(name, {})[key] = archive[path]
    return records


def _variables(labels: pd.DataFrame) -> Iterator[tuple[str, np.ndarray, dict[str, list[str]]]]:
    """Each parameter's name, its columns among the labels in the variable's order, and its coordinates."""
    for name, rows in labels.reset_index(drop=True).groupby("parameter", sort=False):
        entries = pd.MultiIndex.from_frame(rows[["index", "term"]])
        axes = {axis: list(rows[axis].unique()) for axis in ("index", "term")}
        grid = pd.MultiIndex.from_product(list(axes.values()))
        if entries.is_unique and len(grid) == len(entries):
            coordinates = {f"{name}_{axis}": values for axis, values in axes.items() if values != [""]}
            yield str(name), rows.index.to_numpy()[entries.get_indexer(grid)], coordinates
        else:
            # Some entries are fixed, and a rectangle would have holes.
            names = [", ".join(filter(None, entry)) for entry in entries]
            yield str(name), rows.index.to_numpy(), {f"{name}_entry": names}
