"""A finished run, fresh or opened from its folder. All of `posterior` and `report` are functions of one."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from torchlsdem.data import Panel
from torchlsdem.diagnostics import convergence
from torchlsdem.errors import InputError
from torchlsdem.model.model import Model
from torchlsdem.model.problem import Problem
from torchlsdem.paths.schemes import Scheme
from torchlsdem.runs import arrays, format1
from torchlsdem.runs.equations import EQUATION
from torchlsdem.runs.folder import DATA, MANIFEST, read_manifest, reporting_damage
from torchlsdem.runs.opening import Saved
from torchlsdem.runs.resume import saved_scheme, saved_settings

COARSER = "coarser"  # the record that holds the draws of all resolutions but the finest


class Run:
    """What a run leaves behind.

    draws: the finest resolution's, [chain, draw, label].
    labels: a row for each label, with its `parameter`, `index`, `term` and `role`.
    panel: the data as they were read.
    records: each recorder's arrays, such as `records["effects"]["values"]`.
    run: the contents of run.json.
    warnings: what the user was told of the data, the convergence and the step.
    folder: where the run is saved, or None.
    """

    def __init__(
        self,
        run: dict[str, Any],
        panel: Panel,
        draws: np.ndarray,
        records: arrays.Records,
        folder: Path | None,
        source: Scheme | Model | None,
        statistics: list[pd.DataFrame] | None = None,
    ) -> None:
        self.run, self.panel, self.draws, self.records, self.folder = run, panel, draws, records, folder
        self.labels = _labels(run)
        self.settings = saved_settings(run)
        self.warnings: list[str] = list(run["warnings"])
        self.converged: bool = run["converged"]
        self.resolution = len(run["levels"])
        stepping = run.get("scheme", {"order": 1, "exact": False})  # Format 1 has only Euler's.
        self.order, self.exact = stepping["order"], stepping["exact"]
        self._source = source  # the scheme, the model to bind again, or None to rebuild that from `run`
        if statistics:
            self.statistics = statistics

    @classmethod
    def open(cls, folder: str | os.PathLike[str], dynamics: Any = None, measurement: Any = None) -> Self:
        """Nothing in the folder is imported or executed."""
        folder = Path(folder).expanduser().absolute()
        run = read_manifest(folder)
        with reporting_damage(folder / MANIFEST):
            if not run["finished"]:
                raise InputError(
                    f"The run in {folder} has not finished. If it has stopped, continue it with --resume "
                    "(resume=True in Python)."
                )
            if run["format"] == 1:
                run["levels"] = [format1.described(level) for level in run["levels"]]
            shape = run["settings"]["chains"], run["levels"][-1]["draws"]
            draws = arrays.read_posterior(folder, _labels(run), *shape)
            with reporting_damage(folder / DATA):
                panel = Panel.load(folder / DATA)
            records = arrays.read_records(folder)
            saved = Saved(folder, run, panel, _labels(run), records.get(EQUATION))
            saved.check_data()
        source = None if dynamics is None and measurement is None else saved.scheme(dynamics, measurement)
        with reporting_damage(folder / MANIFEST):
            return cls(run, panel, draws, records, folder, source)

    @property
    def problem(self) -> Problem:
        """The model bound to the data. For a user's own dynamics, `load` must have been given the class."""
        return self.scheme.problem

    @cached_property
    def scheme(self) -> Scheme:
        if isinstance(self._source, Scheme):
            return self._source
        return saved_scheme(self.run, self._source or Model.from_description(self.run["model"]), self.panel)

    @cached_property
    def posterior(self) -> xr.Dataset:
        """The draws with a variable for each parameter, as in posterior.nc."""
        return arrays.to_dataset(self.labels, self.draws)

    def draws_at(self, resolution: int) -> np.ndarray:
        """The draws of any resolution of the run, [chain, draw, label]."""
        if resolution not in range(1, self.resolution + 1):
            raise InputError(f"This run has resolutions 1 to {self.resolution}, not {resolution!r}.")
        return self.draws if resolution == self.resolution else self.records[COARSER][str(resolution)]

    @cached_property
    def statistics(self) -> list[pd.DataFrame]:
        """Of the draws at each resolution."""
        return [
            convergence.statistics(self.labels, self.draws_at(resolution), level.get("superchains", 0))
            for resolution, level in enumerate(self.run["levels"], 1)
        ]


def _labels(run: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(run["labels"], columns=[*convergence.KEYS, "role"])
