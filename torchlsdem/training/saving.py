"""A training run's folder. training.pt has all that resuming or opening it needs, beside data.nc."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchlsdem.engine.trees import mapped
from torchlsdem.errors import InputError
from torchlsdem.runs.arrays import Records
from torchlsdem.runs.checkpoint import read_archive
from torchlsdem.runs.events import remove_events
from torchlsdem.runs.finished import Run
from torchlsdem.runs.folder import DATA, EVENTS, FORMAT, holds_run, replacing, reporting_failure
from torchlsdem.runs.held import remove

STATE, MANIFEST, SUMMARY = "training.pt", "training.json", "summary.csv"


def holds_training(folder: Path) -> bool:
    return (folder / STATE).exists()


def continues(folder: Path, resume: bool, overwrite: bool) -> bool:
    if not holds_training(folder):
        if holds_run(folder):
            raise InputError(f"{folder} holds a fit, which training would damage. Choose another folder.")
        return False
    if not resume and not overwrite:
        raise InputError(
            f"{folder} already holds a training run. Continue it with --resume, replace it with --overwrite "
            "(resume=True or overwrite=True in Python), or choose another folder."
        )
    return resume


def clear(folder: Path) -> None:
    """Of an earlier training run's other files, once its state has been replaced."""
    with reporting_failure(folder):
        for name in (MANIFEST, SUMMARY, DATA):
            remove(folder / name)
        remove_events(folder / EVENTS)


def write_state(folder: Path, origin: Mapping[str, Any], loop: dict[str, Any], result: Run | None) -> None:
    """There is a `result` once the loop has ended."""
    saved = {"format": FORMAT, "origin": dict(origin), "loop": mapped(lambda tensor: tensor.cpu(), loop)}
    if result is not None:
        records = {
            name: {k: torch.tensor(v) for k, v in each.items()} for name, each in result.records.items()
        }
        saved["result"] = {
            "run": json.dumps(result.run),
            "draws": torch.tensor(result.draws),
            "records": records,
        }
    with replacing(folder / STATE) as partial, partial.open("wb") as file:
        torch.save(saved, file)


def write_manifest(folder: Path, run: Mapping[str, Any]) -> None:
    """For people and scripts to read. Strict JSON has no infinity, so a score that is not finite is null."""
    shown = {key: part for key, part in run.items() if key not in ("labels", "levels")}
    text = json.dumps(json.loads(json.dumps(shown), parse_constant=lambda _: None), indent=1)
    with replacing(folder / MANIFEST) as partial:
        partial.write_text(text + "\n", encoding="utf-8")


def read_state(folder: Path) -> dict[str, Any]:
    return read_archive(folder / STATE)


def read_result(folder: Path) -> tuple[dict[str, Any], np.ndarray, Records]:
    if (result := read_state(folder).get("result")) is None:
        raise InputError(
            f"The training in {folder} has not finished. If it has stopped, continue it with --resume "
            "(resume=True in Python)."
        )
    records = mapped(lambda tensor: tensor.numpy(), result["records"])
    return json.loads(result["run"]), result["draws"].numpy(), records
