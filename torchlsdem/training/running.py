"""`train`: the loop ready made, with its folder, its checkpoints and what shows its progress."""

import math
import os
import time
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchlsdem.data import Panel
from torchlsdem.data.names import subject_positions
from torchlsdem.errors import InputError, holding_warnings, warn
from torchlsdem.model.model import Model
from torchlsdem.posterior.fitted import whole_number
from torchlsdem.posterior.unseen import with_data
from torchlsdem.runs.checkpoint import INTERVAL, SHARE
from torchlsdem.runs.equations import change_from, own_code
from torchlsdem.runs.folder import DATA, EVENTS, locked, write_netcdf
from torchlsdem.runs.interrupts import Interrupts, leave
from torchlsdem.runs.resume import hyperparameters, identity
from torchlsdem.runs.spreadsheet import write_csv
from torchlsdem.training import saving
from torchlsdem.training.bound import Bound
from torchlsdem.training.loop import MOST_STEPS, Loop, Scored, of_training, usual_batch
from torchlsdem.training.objective import Objective
from torchlsdem.training.result import Trained
from torchlsdem.training.watching import Bar, Board

MOST_LOST = 0.1  # of the subjects, above which the user is told
HARDWARE = ("device", "compile", "threads", "max_memory")  # These may change when a run is resumed.


def train(
    model: Model,
    data: Panel,
    out: str | os.PathLike[str] | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    validation: Any = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    progress: bool = True,
    *,
    learning_rate: float = 0.03,
    resume: bool = False,
    overwrite: bool = False,
    **settings: Any,
) -> Trained:
    """A point estimate of `model`, by Adam on minibatches of subjects. `fit` can start from it.

    Args:
        out: A folder for its checkpoints, its result and TensorBoard.
        steps: How many, in all. By default it goes on until the score has stopped rising.
        batch_size: Subjects in each step. By default enough for about 1,500 time steps.
        validation: Subjects to hold out: a share such as 0.2, a list of ids, or a panel of others. It then
            stops once their score has stopped rising, and keeps the best θ.
        learning_rate: The first. It falls by thirds.
        resume, overwrite: Continue or replace the run in `out`. To resume, give the same arguments again.
        settings: `scheme`, `step`, `dtype`, `compile`, `threads` and `max_memory`, as in `fit`.
    """
    steps = None if steps is None else whole_number("steps", steps, 1)
    if not (isinstance(learning_rate, Real) and 0 < learning_rate < math.inf):
        raise InputError(f"`learning_rate` must be a positive number, not {learning_rate!r}.")
    if resume and (overwrite or out is None):
        raise InputError(
            "`resume` continues the run in `out`, so it needs that, and cannot go with `overwrite`."
        )
    with holding_warnings() as cautions:
        objective = Objective(model, data, seed=seed, device=device, **settings)
        subjects, scored = _split(objective, validation)
    for message in cautions:
        warn(message)
    size = usual_batch(objective.bound.nodes_by_subject[subjects]) if batch_size is None else batch_size
    loop = Loop(objective, subjects, scored, whole_number("batch_size", size, 1), float(learning_rate))
    job = Training(loop, None if out is None else Path(out).expanduser().absolute(), steps, cautions)
    with ExitStack() as stack:
        watchers: list[Bar | Board] = []
        if job.folder is not None:
            stack.enter_context(locked(job.folder))
            job.open(job.folder, resume, overwrite)
            shown = hyperparameters(objective.scheme, objective.settings, ("scheme", "seed")) | asdict(
                job.options
            )
            watchers.append(stack.enter_context(closing(Board(loop, job.folder / EVENTS, shown))))
        if progress:
            watchers.append(stack.enter_context(closing(Bar(loop, steps))))
        return job.run(watchers)


def _split(objective: Objective, validation: Any) -> tuple[np.ndarray, Scored]:
    """The subjects to train on, and those to score."""
    everyone, bound = np.arange(len(objective)), objective.bound
    if validation is None:
        return everyone, of_training(bound, everyone)
    if isinstance(validation, Panel):
        others = Bound.of(
            with_data(objective.result(), validation, False).scheme, objective.settings, bound.device
        )
        return everyone, Scored(others, np.arange(len(validation.ids)), True)
    if isinstance(validation, Real) and 0 < float(validation) < 1:
        order = np.random.default_rng(objective.settings.seed).permutation(everyone)
        held = order[: max(round(float(validation) * len(everyone)), 1)]
    elif isinstance(validation, list | tuple | np.ndarray) and len(validation):
        held = np.array(subject_positions(list(validation), objective.panel.ids))
    else:
        raise InputError(
            f"`validation` is a share between 0 and 1, a list of ids or a panel, not {validation!r}."
        )
    if len(held := np.unique(held)) == len(everyone):
        raise InputError("`validation` holds out every subject, and leaves none to train on.")
    return np.setdiff1d(everyone, held), Scored(bound, held, True)


@dataclass(frozen=True)
class Options:
    batch_size: int
    learning_rate: float
    held_out: int  # subjects


class Training:
    def __init__(self, loop: Loop, folder: Path | None, steps: int | None, cautions: list[str]) -> None:
        self.loop, self.folder, self.steps, self.cautions = loop, folder, steps, cautions
        objective, (bound, scored, is_held_out) = loop.objective, loop.scored
        self.options = Options(loop.batch_size, loop.first_rate, len(scored) * is_held_out)
        origin = identity(objective.scheme, objective.settings)
        self.origin = {key: each for key, each in origin.pop("settings").items() if key not in HARDWARE}
        self.origin |= {"model": origin["model"], "data": origin["data"], **asdict(self.options)}
        self.origin["priors"] = origin["defaults"]["given_priors"]
        self.origin["validation"] = [bound.target.problem.panel.fingerprint(), scored.tolist()] * is_held_out
        records = own_code(objective.scheme.problem)[1].values()
        self._equations = [{name: torch.tensor(array) for name, array in each.items()} for each in records]

    def open(self, folder: Path, resume: bool, overwrite: bool) -> None:
        if saving.continues(folder, resume, overwrite):
            saved, problem = saving.read_state(folder), self.loop.objective.scheme.problem
            changed = [key for key, each in saved["origin"].items() if self.origin.get(key, each) != each]
            records = [{k: v.numpy() for k, v in each.items()} for each in saved["origin"]["equations"]]
            if changed := changed or list(filter(None, (change_from(each, problem) for each in records))):
                raise InputError(
                    f"This differs from the training in {folder} in its {', '.join(changed)}. To resume it, "
                    "give the same arguments. For a new run, choose another folder or overwrite this one."
                )
            self.loop.load_state_dict(saved["loop"])
            if self.steps is not None and self.steps < self.loop.progress.step:
                raise InputError(
                    f"The training in {folder} has taken {self.loop.progress.step} steps, so `steps` "
                    f"cannot be {self.steps}. It is the total wanted, not the number to add."
                )
        else:
            self._save()
            saving.clear(folder)
        write_netcdf(folder / DATA, self.loop.objective.panel.save)

    def _save(self, result: Trained | None = None) -> None:
        if self.folder is not None:
            saving.write_state(
                self.folder, self.origin | {"equations": self._equations}, self.loop.state_dict(), result
            )

    @property
    def _is_done(self) -> bool:
        """Given `steps`, only held-out subjects can end it early."""
        loop, may_stop = self.loop, self.steps is None or self.loop.scored.is_held_out
        return loop.progress.step >= (self.steps or MOST_STEPS) or (may_stop and loop.has_settled)

    def run(self, watchers: list[Bar | Board]) -> Trained:
        due = time.monotonic() + INTERVAL
        with ExitStack() as stack:
            interrupts = stack.enter_context(Interrupts()) if self.folder else Interrupts()
            while not self._is_done:
                self.loop.advance()
                for watcher in watchers:
                    watcher.update(self._is_done)
                if (began := time.monotonic()) >= due or interrupts.received:
                    self._save()
                    due = time.monotonic() + max(INTERVAL, (time.monotonic() - began) / SHARE)
                if interrupts.received and self.folder:
                    leave(interrupts.received, self.folder)
        return self._finished()

    def _finished(self) -> Trained:
        loop, objective = self.loop, self.loop.objective
        result, progress = (
            Trained.at(objective.scheme, objective.settings, objective.panel, loop.estimate()),
            loop.progress,
        )
        found = self._warnings()
        for message in found:
            warn(message)
        result.converged, result.warnings, result.folder = (
            loop.has_settled,
            [*self.cautions, *found],
            self.folder,
        )
        result.run |= {
            "converged": result.converged,
            "warnings": result.warnings,
            "training": asdict(self.options),
        }
        result.run |= {
            "steps": progress.step,
            "history": progress.history,
            "device": objective.bound.device.type,
        }
        result.run |= objective.bound.node_model.engine.describe()
        if self.folder is not None:
            self._save(result)
            saving.write_manifest(self.folder, result.run)
            write_csv(result.summary(), self.folder / saving.SUMMARY)
        return result

    def _warnings(self) -> list[str]:
        progress, found = self.loop.progress, []
        if self.steps is None and not self.loop.has_settled:
            found.append(f"The score was still rising after {progress.step} steps. Give more `steps`.")
        if progress.lost > MOST_LOST:
            found.append(
                f"In the last steps, {progress.lost:.0%} of the subjects' paths overflowed or left the "
                "dynamics' domain, and were left out. That biases the estimate. Use a shorter `step`."
            )
        return found
