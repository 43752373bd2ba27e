"""A progress bar for each resolution, on standard error."""

import multiprocessing
import threading
import time
from datetime import timedelta
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn

from torchlsdem.runs.monitors import Monitor
from torchlsdem.sampling.batches import Batch, Outset

_LOG_SECONDS = 30.0
_QUIET_SECONDS = 3.0  # of compiling, before a log is told of it


class ProgressBar(Monitor):
    """A plain line now and then stands in for the bar where standard error is a file and not a screen, and in
    a worker thread or process, since several bars would draw over each other."""

    def __init__(self) -> None:
        is_main = (
            threading.current_thread() is threading.main_thread() and not multiprocessing.parent_process()
        )
        self._console = Console(stderr=True, highlight=False, force_jupyter=None if is_main else False)
        self._live = is_main and (self._console.is_terminal or self._console.is_jupyter)
        self._output: Any = None  # in a notebook, the cell's output that holds the bars
        self._bars = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.fields[outlook]}"),
            console=self._console,
            auto_refresh=False,
            redirect_stdout=False,
        )
        self._tasks: dict[int, TaskID] = {}
        self._pace: list[float] = []  # seconds an iteration, in the newest batches of this resolution
        self._shown = time.monotonic()
        self._resolution = 1
        self._compiling: list[float] = []  # since the last batch: when it began, and how many parts

    def start(self, outset: Outset) -> None:
        self._resolution = outset.resolution
        if self._live:
            self._task(outset.resolution)
            self._draw()

    def update(self, batch: Batch) -> None:
        stage = "done" if batch.last else "warm-up" if batch.warming else "sampling"
        description = f"Resolution {batch.resolution}, {stage}"
        outlook, self._resolution = self._outlook(batch), batch.resolution
        is_due, self._compiling = batch.last or (self._live and bool(self._compiling)), []
        if not is_due and time.monotonic() - self._shown < (0.25 if self._live else _LOG_SECONDS):
            return
        self._shown = time.monotonic()
        if self._live:
            self._bars.update(
                self._task(batch.resolution),
                description=description,
                completed=batch.iteration,
                total=batch.planned,
                outlook=outlook,
            )
            self._draw()
        else:
            self._console.print(
                f"{description}: {batch.iteration}/{batch.planned}, {outlook}", soft_wrap=True
            )

    def compiling(self) -> None:
        """Called before each part of the model is compiled."""
        now = time.monotonic()
        self._compiling = self._compiling or [now, 0]
        self._compiling[1] += 1
        began, parts = self._compiling
        if self._live:
            outlook = f"part {parts:.0f}, {now - began:.0f} s so far"
            self._bars.update(
                self._task(self._resolution), description="Compiling the model", outlook=outlook
            )
            self._draw()
        elif now - began > _QUIET_SECONDS and (self._shown < began or now - self._shown > _LOG_SECONDS):
            self._shown = now
            self._console.print(
                f"Compiling the model: part {parts:.0f}, {now - began:.0f} s so far", soft_wrap=True
            )

    def note(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    def close(self) -> None:
        self._bars.live.stop()

    def _draw(self) -> None:
        if not self._console.is_jupyter:
            self._bars.start()
            self._bars.refresh()
            return
        # rich's own display needs ipywidgets, while any notebook can replace an output.
        from IPython.display import display

        table = self._bars.make_tasks_table(self._bars.tasks)
        if self._output is None:
            self._output = display(table, display_id=True)
        else:
            self._output.update(table)

    def _task(self, resolution: int) -> TaskID:
        if resolution not in self._tasks:
            self._tasks[resolution] = self._bars.add_task(f"Resolution {resolution}", total=None, outlook="")
        return self._tasks[resolution]

    def _outlook(self, batch: Batch) -> str:
        self._pace = [*self._pace[-8:], batch.seconds / batch.draws.shape[1]]
        # The median, because a batch that waited for the compiler says nothing of those to come.
        pace = sorted(self._pace)[(len(self._pace) - 1) // 2]
        speed = f"{1 / pace:.1f} iterations/s"
        if batch.last:
            self._pace = []
            return speed
        if len(self._pace) == 1:  # The first batch may be mostly compiling.
            return "starting"
        return f"{speed}, {timedelta(seconds=round(pace * (batch.planned - batch.iteration)))} left"
