"""Reading a run of format 1. All here is frozen, as are that format's priors in `format1_priors.py`.

Such a run used Euler's scheme. Its checkpoint holds a path as [chain, position, cell, q], where a cell is a
few steps padded to a common length, and the tunings of moves that are gone.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchlsdem.data import Panel
from torchlsdem.engine.ranks import Shard
from torchlsdem.model.traits import examine
from torchlsdem.paths.grid import expand
from torchlsdem.paths.schemes import Scheme
from torchlsdem.sampling.own_subjects import own_subjects

SETTINGS = {"scheme": "euler"}
RETUNING = 200  # iterations that are not kept, before the run goes on


def scheme_of(panel: Panel, saved: Mapping[str, Any]) -> dict[str, Any]:
    step = saved["settings"]["step"]
    length = panel.median_gap / 4 if step is None else panel.duration(step)
    return {"name": "euler", "step": length, "order": 1, "exact": False}


def upgraded(state: dict[str, Any], scheme: Scheme, shard: Shard) -> dict[str, Any]:
    """A checkpoint's state in format 2. Draws, records, pools and the chains' places all stay."""
    old, gaps = state["sampler"], scheme.gaps()
    steps, resolution = gaps.steps.astype(np.int64), old["resolution"]
    longest = old["layout"]["cell"] or min(range(1, 9), key=lambda n: (n + 6) * (-(-steps // n)).sum())
    subjects = own_subjects(scheme, shard)
    cells = np.maximum(-(-steps // longest), 1) * np.isin(gaps.panel.subject[gaps.row], subjects)
    gap, rank = expand(cells)
    counts = ((rank + 1) * steps[gap] // cells[gap] - rank * steps[gap] // cells[gap]) * 2 ** (resolution - 1)
    cell, position = map(torch.from_numpy, expand(np.maximum(counts, 1)))
    theta, effects, path, nights = old["state"]
    sampler = {key: old[key] for key in ("resolution", "pools", "generator")}
    sampler |= {
        "state": (theta, effects, path[:, position, cell], nights),
        "in_drift": sorted(examine(scheme.problem)),
        "warmup": old["schedule"]["warmup"],
    }
    levels = [level | {"notes": described(level["notes"])} for level in state["levels"]]
    return state | {"sampler": sampler | {"learned": None, "counts": {}}, "coarser": None, "levels": levels}


def described(level: Mapping[str, Any]) -> dict[str, Any]:
    """An entry of run.json's `levels`, with the keys that format 2 adds."""
    return {"scheme": "euler", "engine": "torch.compile" if level.get("compiled") else "torch", **level}
