"""`fit` and `load` as users meet them: the `Fit` that they return has every table and figure as a method.

The work is done by functions in `posterior` and `report`. matplotlib is imported when it is first needed.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchlsdem.data import Panel
from torchlsdem.engine.ranks import Shard
from torchlsdem.errors import InputError, InputWarning
from torchlsdem.model.model import Model
from torchlsdem.posterior import checks, compare, findings, prediction, sensitivity, trajectories, windows
from torchlsdem.posterior import fit as plain
from torchlsdem.posterior.fitting import sample
from torchlsdem.posterior.profiles import Cohort
from torchlsdem.posterior.spreadsheet import write_csv
from torchlsdem.runs.folder import locked, replacing
from torchlsdem.sampling.monitors import Monitor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT = "report.html"
Names = str | Sequence[str] | None


class Fit(plain.Fit):
    """A finished run, made by `fit` or `load`. A table that the model does not have is None.

    draws: the finest resolution's, [chain, draw, label], with a row of `labels` for each label.
    posterior: the same, as an xarray Dataset with a variable for each parameter.
    converged, warnings: the verdict, and what the user was told of the data, the chains and the step.
    panel, run, folder: the data as read, the contents of run.json, and where the run is saved, if anywhere.
    """

    drift = prediction.drift
    simulate = prediction.simulate
    paths = trajectories.paths
    forecast = trajectories.forecast
    checks = checks.checks
    leave_one_out = compare.leave_one_out
    prior_sensitivity = sensitivity.prior_sensitivity
    windows = windows.windows

    def coefficients(self) -> pd.DataFrame:
        """The paper's Table 1. `mark` is ** for a false discovery rate of 0.05, and * for 0.10."""
        return findings.coefficients(self)

    def equilibria(self) -> pd.DataFrame | None:
        """The paper's Table 2: levels in the indicators' units, on average and as each covariate varies."""
        return findings.equilibria(self._cohort)

    def powers(self) -> pd.DataFrame | None:
        """The dual OU model's estimated powers, with the probability that each exceeds 1."""
        return findings.powers(self._cohort)

    def half_lives(self, distance: float | None = None) -> pd.DataFrame | None:
        """How long the drift takes to halve the distance to its level, in hours where time has a unit.

        For the dual OU model that depends on the starting `distance`, in the first indicator's units. By
        default it is the difference between the day's level and the night's.
        """
        return findings.half_lives(self._cohort, distance)

    def dips(self) -> pd.DataFrame | None:
        """Each subject's nocturnal dip in percent, with the probability that it is under 10%."""
        return findings.dips(self._cohort)

    def subjects(self) -> pd.DataFrame:
        """Each subject's parameters, random effects, equilibria and dips, as in subjects.csv."""
        return findings.subjects(self._cohort)

    def plot_readings(self, subjects: Names = None) -> Figure:
        """The raw readings with nights shaded, for these ids or else six across the cohort."""
        from torchlsdem.report import readings

        return readings.readings(self, subjects)

    def plot_path(self, subject: str | None = None, horizon: str | float | None = None) -> Figure:
        """A subject's latent path and predictive bands over the readings, with a forecast to `horizon`."""
        from torchlsdem.report import readings

        return readings.path(self, subject, horizon)

    def plot_dips(self) -> Figure:
        """Each subject's dip in the first indicator that has one."""
        from torchlsdem.report import readings

        if (table := self.dips()) is None:
            raise InputError("A dip needs the dual_ou model and an indicator whose readings are positive.")
        return readings.dips(table)

    def plot_drift(self, covariate: str | None = None) -> Figure:
        """The drift with bands: the average subject's, or at a covariate's categories or extremes."""
        from torchlsdem.report import drifts

        return drifts.drift(Cohort(self, drifts.DRAWS), covariate)

    def plot_transitions(self, covariate: str | None = None) -> Figure:
        """The dual OU model's mean dip and surge above their drifts, with `covariate` as in `plot_drift`."""
        from torchlsdem.report import drifts

        return drifts.transitions(Cohort(self, drifts.DRAWS), covariate)

    def plot_shapes(self) -> Figure:
        """The dual OU model's dip and its drift, as the night's rate and power are halved and doubled."""
        from torchlsdem.report import drifts

        return drifts.shapes(Cohort(self, drifts.DRAWS))

    def plot_traces(self, parameters: Names = None) -> Figure:
        """Each chain's draws, of these parameters or else the eight scalars with the largest R-hat."""
        from torchlsdem.report import chains

        return chains.traces(self, parameters)

    def plot_autocorrelation(self, parameters: Names = None, *, other: Fit | None = None) -> Figure:
        """At each resolution, or beside `other`: the same model without the cross-resolution move, say."""
        from torchlsdem.report import chains

        return chains.autocorrelation(self, other, parameters)

    def plot_resolutions(self, parameters: Names = None) -> Figure:
        """Estimates against resolution, of these parameters or else the eight scalars that moved most."""
        from torchlsdem.report import chains

        return chains.resolutions(self, parameters)

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        comparison: pd.DataFrame | None = None,
        sensitivity: pd.DataFrame | None = None,
        other: Fit | None = None,
    ) -> Path:
        """Write the report, by default into the run's folder, and return its path.

        What takes further fits is shown if it is given: the `comparison` from `compare`, the `sensitivity`
        from `prior_sensitivity`, and the `other` fit of `plot_autocorrelation`.
        """
        from torchlsdem.report import contents

        if path is None and self.folder is None:
            raise InputError('This fit was not saved, so say where the report goes: fit.report("fit.html").')
        file = Path(path or self.folder or "").expanduser()
        file = file / REPORT if file.is_dir() else file
        if not file.parent.is_dir():
            raise InputError(f"There is no folder {file.parent} to write the report in.")
        built = contents.build(self, comparison, sensitivity, other)
        with replacing(file) as partial:
            partial.write_text(built.html(), encoding="utf-8")
        for omission in built.omissions:
            warnings.warn(f"{file.name} is incomplete. {omission}", InputWarning, stacklevel=2)
        return file

    @cached_property
    def _cohort(self) -> Cohort:
        return Cohort(self)


# The tables that need the model's equations. A new one's name also belongs in `folder.RESULTS`.
TABLES: dict[str, Callable[[Fit], pd.DataFrame | None]] = {
    "subjects.csv": Fit.subjects,
    "equilibria.csv": Fit.equilibria,
    "windows.csv": Fit.windows,
}


def fit(
    model: Model,
    data: Panel,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    monitors: Iterable[Monitor] = (),
    progress: bool = True,
    **sampler_keys: Any,
) -> Fit:
    """Sample the posterior of `model` given `data`, which comes from `read`.

    With `out`, the run is saved in that folder as it goes, and ends with its tables and, unless `report` is
    False, report.html. `resume` continues or extends the run there, with its own settings where none are
    given; `overwrite` replaces it. The other keywords are those of a study file's [sampler] table: `method`,
    `step`, `resolutions`, `chains`, `warmup`, `draws`, `seed`, `device`...
    """
    options: dict[str, Any] = {"resume": resume, "overwrite": overwrite, "progress": progress}
    result = _with_methods(sample(model, data, out=out, monitors=monitors, **options, **sampler_keys))
    if result.folder is not None and Shard.join().leads:
        with _sparing(result, "The tables and the report"), locked(result.folder):
            write_tables(result, result.folder)
            if report:
                with _sparing(result, REPORT):
                    result.report()
    return result


def load(folder: str | os.PathLike[str], dynamics: Any = None) -> Fit:
    """Open a saved run. Nothing in it is imported or executed.

    The estimates need nothing more. To compute with the equations of your own `Dynamics`, pass `dynamics`.
    It may also be the whole `Model`, which is needed if that has a prior that text cannot spell.
    """
    return _with_methods(plain.load(folder, dynamics))


def write_tables(result: Fit, folder: Path) -> None:
    for name, build in TABLES.items():
        with _sparing(result, name):
            if (table := build(result)) is not None:
                write_csv(table, folder / name)


def _with_methods(core: plain.Fit) -> Fit:
    result = Fit.__new__(Fit)
    vars(result).update(vars(core))
    return result


@contextmanager
def _sparing(result: Fit, what: str) -> Iterator[None]:
    """The run is saved already, and hours of sampling must not end in a figure's traceback."""
    try:
        yield
    except Exception as error:
        warnings.warn(
            f"{what} could not be written ({type(error).__name__}: {error}). The fit itself is saved: "
            f"`torchlsdem report {result.folder}` tries again.",
            InputWarning,
            stacklevel=4,
        )
