"""A tiny simulated cohort with days and nights, under names that HTML, mathtext and spreadsheets misread."""

from functools import cache

import numpy as np
import pandas as pd

import torchlsdem as lsdem

PRESSURE, PULSE = "<b>sbp</b> $\\bad$", "心拍 & co"
IDS = ["=1+1", "<script>document.title='run'</script>", "$x^$", "_d", "e", "f"]
AGES = np.array([30.0, 40, 50, 60, 70, 80])
KEYS = {"step": "1h", "chains": 2, "warmup": 6, "draws": 14, "compile": False, "progress": False}


def readings():
    """Hourly from 09:00. The night, from 23:00 to 07:00, is 15% lower. The last subject stays awake."""
    subject, hour = np.indices((6, 24)).reshape(2, -1)
    wake = (hour < 14) | (hour >= 22) | (subject == 5)
    noise = np.random.default_rng(0).normal(size=(2, len(hour)))
    return pd.DataFrame(
        {
            "id": np.array(IDS)[subject],
            "time": pd.Timestamp("2020-01-06 09:00") + pd.to_timedelta(hour, unit="h"),
            "wake": wake.astype(int),
            "age": AGES[subject],
            "group": np.array(["_a", "$b$"])[subject % 2],
            PRESSURE: 102 + 18 * wake + 5 * noise[0],
            PULSE: 60 + 10 * wake + 4 * noise[1],
        }
    )


def fit(model, **keys):
    data = lsdem.read(readings(), id="id", time="time", time_unit="12h", indicators=[PRESSURE, PULSE])
    return lsdem.fit(model, data, **({"resolutions": 1, "report": False} | KEYS | keys))


@cache
def dual_fit():
    model = lsdem.Model(
        lsdem.DualOU(daytime="wake"),
        formulas={"day_level": "age + group", "night_rate": "scale(age)"},
        random=["night_level"],
        log=["night_rate"],
    )
    return fit(model, resolutions=2)
