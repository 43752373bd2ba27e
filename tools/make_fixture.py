"""Fit a small simulated cohort into tests/fixtures/format-N, where N is today's format number.

Run it once, when a format is introduced. The saved run is then kept for ever, and every later version must
open it, so this script never replaces one.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torchlsdem as lsdem
from torchlsdem.runs.events import remove_events
from torchlsdem.runs.folder import EVENTS, FORMAT, LOCK

FIXTURES = Path(__file__).resolve().parents[1] / "tests" / "fixtures"


def simulated_readings(subjects: int = 4, readings: int = 8) -> pd.DataFrame:
    """Two noisy indicators of an Ornstein-Uhlenbeck state, read at whole times."""
    rng = np.random.default_rng(1)
    state = rng.standard_normal((subjects, readings))
    for time in range(1, readings):
        state[:, time] = 0.6 * state[:, time - 1] + 0.8 * state[:, time]
    subject, times = np.indices(state.shape).reshape(2, -1)
    first, second = state.ravel() + 0.4 * rng.standard_normal((2, state.size))
    ids = [f"simulated-{number}" for number in subject]
    return pd.DataFrame({"id": ids, "time": times, "dose": subject / subjects, "a": first, "b": second})


def make_fixture(folder: Path) -> None:
    data = lsdem.read(simulated_readings(), id="id", time="time", indicators=["a", "b"])
    model = lsdem.Model("ou", formulas={"level": "dose"}, random=["level"], priors={"level": "Normal(0, 2)"})
    with warnings.catch_warnings(action="ignore", category=lsdem.InputWarning):  # far too short to converge
        lsdem.fit(
            model, data, out=folder, step=0.5, resolutions=2, chains=2, warmup=10, draws=10, device="cpu",
            compile=False, progress=False, report=False,
        )  # fmt: skip
    remove_events(folder / EVENTS)
    (folder / LOCK).unlink(missing_ok=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=FIXTURES / f"format-{FORMAT}")
    make_fixture(parser.parse_args().out)
