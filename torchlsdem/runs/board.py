"""The TensorBoard monitor.

Each resolution is a TensorBoard run, and each of its chains another, so that their curves share a chart.
The step is the iteration at that resolution, warm-up included. How much is written follows what writing
costs: slow iterations are all traced, and fast ones thinned.
"""

import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from torchlsdem.diagnostics import convergence
from torchlsdem.runs.events import EventFile, cut_after, remove_events
from torchlsdem.runs.folder import reporting_failure
from torchlsdem.runs.monitors import Monitor
from torchlsdem.runs.pictures import drift_picture, paths_picture
from torchlsdem.runs.resume import hyperparameters
from torchlsdem.sampling.batches import Batch, Outset
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.scheduler import Scheduler

TRACED_CHAINS = 4
MOST_PARAMETERS, MOST_FUNCTIONS = 40, 6  # scalars that get tags of their own
SETTINGS = ("method", "scheme", "chains", "sampled", "seed")  # for HParams
SHOWN_SUBJECTS = 3
LAGS = (1, 10)
_SHARE = 0.01  # of the run's time for traces, and as much again for diagnostics
_LEAST_PAUSE = 5.0  # seconds between diagnostics


class TensorBoard(Monitor):
    def __init__(self, directory: Path, scheduler: Scheduler | None = None) -> None:
        """With the `scheduler`, it also writes the hyperparameters, and pictures of a learned drift."""
        self._directory, self._scheduler, self._until_pictures = directory, scheduler, _LEAST_PAUSE
        self._files: dict[str, EventFile] = {}
        self._seconds_per_point = np.inf
        self._until_diagnostics = _LEAST_PAUSE

    def start(self, outset: Outset) -> None:
        judged = np.flatnonzero(convergence.is_judged(outset.labels))
        is_function = (outset.labels["role"].iloc[judged] == "function").to_numpy()
        self._rows = np.r_[
            _spread(np.flatnonzero(~is_function), outset.labels["parameter"].iloc[judged], MOST_PARAMETERS),
            _spread(np.flatnonzero(is_function), outset.labels["parameter"].iloc[judged], MOST_FUNCTIONS),
        ]
        self._columns = judged[self._rows]
        self._names = convergence.scalar_names(outset.labels.iloc[self._columns])
        self._trace_tags = [f"trace/{name}" for name in self._names]
        done = [*outset.coarser_iterations, outset.iteration]
        self._done = {f"resolution-{resolution}": count for resolution, count in enumerate(done, 1)}
        with reporting_failure(self._directory):
            self._forget_after(done)
            for step, loss in enumerate(outset.warm_start_losses, 1):
                self._file("warm-start").scalars(step, [("warm_start/loss", loss)])
            if self._scheduler is not None and not any(done):
                sampler = self._scheduler.sampler
                with closing(EventFile(self._directory, 0)) as file:
                    file.hyperparameters(0, hyperparameters(sampler.scheme, outset.settings, SETTINGS))
            self._flush()

    def update(self, batch: Batch) -> None:
        run = f"resolution-{batch.resolution}"
        rates = [(f"acceptance/{move}", rate) for move, rate in batch.acceptance.items()]
        speed = ("speed/iterations_per_second", batch.draws.shape[1] / batch.seconds)
        self._until_diagnostics -= batch.seconds
        with reporting_failure(self._directory):
            self._file(run).scalars(batch.iteration, [*rates, speed, ("warming_up", float(batch.warming))])
            self._write_traces(run, batch)
            if not batch.warming and (batch.last or self._until_diagnostics <= 0):
                self._write_diagnostics(self._file(run), batch)
            self._until_pictures -= batch.seconds
            if self._scheduler is not None and (batch.last or self._until_pictures <= 0):
                self._write_pictures(self._scheduler.sampler, run, batch)
            self._flush()

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1].close()

    def _forget_after(self, iterations: list[int]) -> None:
        """What a killed run wrote after its last checkpoint is about to be written again."""
        for resolution, iteration in enumerate(iterations, 1):
            cut_after(self._directory / f"resolution-{resolution}", iteration)
        while (later := self._directory / f"resolution-{(resolution := resolution + 1)}").exists():
            remove_events(later)

    def _write_traces(self, run: str, batch: Batch) -> None:
        began, length = time.perf_counter(), batch.draws.shape[1]
        points = int(np.clip(_SHARE * batch.seconds / self._seconds_per_point, 1, length))
        positions = np.arange(1, points + 1) * length // points - 1
        steps = (batch.iteration - length + 1 + positions).tolist()
        traced = batch.draws[:TRACED_CHAINS, positions][..., self._columns]
        for chain, rows in enumerate(traced.tolist()):
            file = self._file(f"{run}/chain-{chain + 1}")
            for step, row in zip(steps, rows, strict=True):
                file.scalars(step, zip(self._trace_tags, row, strict=True))
            file.scalars(batch.iteration, [("log_density", float(batch.log_density[chain]))])
        self._seconds_per_point = (time.perf_counter() - began) / points

    def _write_diagnostics(self, file: EventFile, batch: Batch) -> None:
        began = time.perf_counter()
        table, draws = batch.statistics(), batch.kept_draws()[..., self._columns]
        worst = {"worst/ess": table["ess_bulk"].min(), "worst/r_hat": table["r_hat"].max()}
        file.scalars(batch.iteration, [(tag, value) for tag, value in worst.items() if np.isfinite(value)])
        table = table.iloc[self._rows]
        series = {"ess/{}": table["ess_bulk"].to_numpy(), "r_hat/{}": table["r_hat"].to_numpy()}
        series |= {f"autocorrelation/{{}}/lag_{lag}": convergence.autocorrelation(draws, lag) for lag in LAGS}
        for tag, values in series.items():
            pairs = zip(self._names, values.tolist(), strict=True)
            file.scalars(batch.iteration, [(tag.format(name), x) for name, x in pairs if np.isfinite(x)])
        samples = [(f"posterior/{name}", draws[..., column]) for column, name in enumerate(self._names)]
        file.histograms(batch.iteration, samples)
        self._until_diagnostics = max(_LEAST_PAUSE, (time.perf_counter() - began) / _SHARE)

    def _write_pictures(self, sampler: Sampler, run: str, batch: Batch) -> None:
        if not sampler.problem.weights or sampler.resolution != batch.resolution:
            return
        began, target, state = time.perf_counter(), sampler.target, sampler.state
        paths, subjects = target.to_nodes(state.path[:1]), np.arange(min(SHOWN_SUBJECTS, target.subjects))
        self._file(run).image(
            batch.iteration, "drift", drift_picture(target, state.theta[:TRACED_CHAINS], paths)
        )
        self._file(run).image(batch.iteration, "paths", paths_picture(target, paths, subjects))
        self._until_pictures = max(_LEAST_PAUSE, (time.perf_counter() - began) / _SHARE)

    def _file(self, run: str) -> EventFile:
        if run not in self._files:
            self._files[run] = EventFile(self._directory / run, self._done.get(run.partition("/")[0], 0) + 1)
        return self._files[run]

    def _flush(self) -> None:
        for file in self._files.values():
            file.flush()


def _spread(rows: np.ndarray, names: pd.Series, most: int) -> np.ndarray:
    """At most so many of the rows: each parameter's first, then each one's second, and so on."""
    own = names.iloc[rows]
    return np.sort(rows[np.argsort(own.groupby(own).cumcount().to_numpy(), kind="stable")[:most]])
