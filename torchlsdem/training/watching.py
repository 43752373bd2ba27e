"""What shows a training run as it goes: a progress bar, and TensorBoard."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from torchlsdem.diagnostics.convergence import scalar_names
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.runs.events import EventFile, cut_after
from torchlsdem.runs.folder import reporting_failure
from torchlsdem.runs.pictures import drift_picture, paths_picture
from torchlsdem.training.loop import FALLS, Loop

RUN = "training"  # in TensorBoard
MOST_ESTIMATES = 12
SHOWN_SUBJECTS = 3
PICTURES_SHARE = 0.05  # of the time
LOG_SECONDS = 30.0


def score_tag(loop: Loop) -> str:
    return "score/held_out" if loop.scored.is_held_out else "score/training"


class Bar:
    """Where standard error is not a screen, a plain line now and then stands in for it."""

    def __init__(self, loop: Loop, steps: int | None) -> None:
        self.loop, self.steps, self._console = loop, steps, Console(stderr=True, highlight=False)
        columns = TextColumn("Training"), BarColumn(), TextColumn("{task.description}")
        self._bar = Progress(*columns, console=self._console, auto_refresh=False, redirect_stdout=False)
        self._task, self._shown = self._bar.add_task("compiling", total=steps or FALLS + 1), time.monotonic()
        if self._console.is_terminal:
            self._bar.start()

    def update(self, is_last: bool) -> None:
        is_live, progress = self._console.is_terminal, self.loop.progress
        if not is_last and time.monotonic() - self._shown < (0.25 if is_live else LOG_SECONDS):
            return
        self._shown, text = time.monotonic(), f"step {progress.step}" + f"/{self.steps}" * bool(self.steps)
        for last in progress.history[-1:]:
            text += (
                f", loss {last['loss']:.4f}"
                + f", held-out score {last['score']:.4f}" * self.loop.scored.is_held_out
            )
        if is_live:
            self._bar.update(
                self._task, description=text, completed=progress.step if self.steps else progress.falls
            )
            self._bar.refresh()
        else:
            self._console.print(f"Training: {text}", soft_wrap=True)

    def close(self) -> None:
        self._bar.live.stop()


class Board:
    def __init__(self, loop: Loop, directory: Path, hyperparameters: dict[str, Any]) -> None:
        self.loop, self.directory, self._written = loop, directory / RUN, len(loop.progress.history)
        self._layout, self._next_pictures = DrawLayout(loop.objective.bound.target.evaluator), 0.0
        labels = loop.objective.scheme.problem.labels
        # The dynamics' parameters come first.
        self._columns = np.flatnonzero(labels["role"] == "parameter")[:MOST_ESTIMATES]
        self._tags = [f"estimate/{name}" for name in scalar_names(labels.iloc[self._columns])]
        with reporting_failure(self.directory):
            cut_after(self.directory, loop.progress.step)
            self._file = EventFile(self.directory, loop.progress.step + 1)
            self._file.hyperparameters(loop.progress.step + 1, hyperparameters)

    def update(self, is_last: bool) -> None:
        loop, history = self.loop, self.loop.progress.history
        if len(history) == self._written and not is_last:
            return
        theta = loop.estimate()[None]
        with reporting_failure(self.directory):
            for row in history[self._written :]:
                values = {
                    "loss": row["loss"],
                    score_tag(loop): row["score"],
                    "learning_rate": row["learning_rate"],
                }
                estimates = self._layout(theta)[0].cpu().numpy()[self._columns].tolist()
                self._file.scalars(
                    int(row["step"]), [*values.items(), *zip(self._tags, estimates, strict=True)]
                )
            self._written = len(history)
            if is_last or time.monotonic() >= self._next_pictures:
                began, bound = time.monotonic(), loop.objective.bound
                subjects, reference = loop.subjects[:SHOWN_SUBJECTS], bound.reference()
                self._file.image(
                    loop.progress.step, "drift", drift_picture(bound.target, theta, reference.mean)
                )
                self._file.image(
                    loop.progress.step, "paths", paths_picture(bound.target, reference.mean, subjects)
                )
                self._next_pictures = began + (time.monotonic() - began) / PICTURES_SHARE
            self._file.flush()

    def close(self) -> None:
        self._file.close()
