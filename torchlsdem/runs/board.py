"""The TensorBoard monitor.

Each resolution is a TensorBoard run, and each of its chains another, so that their curves share a chart.
The step is the iteration at that resolution, warm-up included. How much is written follows what writing
costs: slow iterations are all traced, and fast ones thinned.
"""

import time
from pathlib import Path

import numpy as np

from torchlsdem.diagnostics import convergence
from torchlsdem.runs.events import EventFile, cut_after, remove_events
from torchlsdem.runs.folder import reporting_failure
from torchlsdem.runs.monitors import Monitor
from torchlsdem.sampling.batches import Batch, Outset

TRACED_CHAINS = 4
TRACED_SCALARS = 100
LAGS = (1, 10)
_SHARE = 0.01  # of the run's time for traces, and as much again for diagnostics
_LEAST_PAUSE = 5.0  # seconds between diagnostics


class TensorBoard(Monitor):
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._files: dict[str, EventFile] = {}
        self._seconds_per_point = np.inf
        self._until_diagnostics = _LEAST_PAUSE

    def start(self, outset: Outset) -> None:
        self._columns = np.flatnonzero(convergence.is_judged(outset.labels))
        self._names = convergence.scalar_names(outset.labels.iloc[self._columns])
        self._trace_tags = [f"trace/{name}" for name in self._names[:TRACED_SCALARS]]
        done = [*outset.coarser_iterations, outset.iteration]
        self._done = {f"resolution-{resolution}": count for resolution, count in enumerate(done, 1)}
        with reporting_failure(self._directory):
            self._forget_after(done)
            for step, loss in enumerate(outset.warm_start_losses, 1):
                self._file("warm-start").scalars(step, [("warm_start/loss", loss)])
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
        traced = batch.draws[:TRACED_CHAINS, positions][..., self._columns[:TRACED_SCALARS]]
        for chain, rows in enumerate(traced.tolist()):
            file = self._file(f"{run}/chain-{chain + 1}")
            for step, row in zip(steps, rows, strict=True):
                file.scalars(step, zip(self._trace_tags, row, strict=True))
            file.scalars(batch.iteration, [("log_density", float(batch.log_density[chain]))])
        self._seconds_per_point = (time.perf_counter() - began) / points

    def _write_diagnostics(self, file: EventFile, batch: Batch) -> None:
        began = time.perf_counter()
        table, draws = batch.statistics(), batch.kept_draws()[..., self._columns]
        series = {"ess/{}": table["ess_bulk"].to_numpy(), "r_hat/{}": table["r_hat"].to_numpy()}
        series |= {f"autocorrelation/{{}}/lag_{lag}": convergence.autocorrelation(draws, lag) for lag in LAGS}
        for tag, values in series.items():
            pairs = zip(self._names, values.tolist(), strict=True)
            file.scalars(batch.iteration, [(tag.format(name), x) for name, x in pairs if np.isfinite(x)])
        samples = [(f"posterior/{name}", draws[..., column]) for column, name in enumerate(self._names)]
        file.histograms(batch.iteration, samples)
        self._until_diagnostics = max(_LEAST_PAUSE, (time.perf_counter() - began) / _SHARE)

    def _file(self, run: str) -> EventFile:
        if run not in self._files:
            self._files[run] = EventFile(self._directory / run, self._done.get(run.partition("/")[0], 0) + 1)
        return self._files[run]

    def _flush(self) -> None:
        for file in self._files.values():
            file.flush()
