"""One very short fit, through the public names alone."""

import numpy as np
import pandas as pd

import torchlsdem as lsdem

KEYS = {"warmup": 3, "draws": 4, "chains": 2, "resolutions": 1, "compile": False, "device": "cpu"}


def small_table():
    walk = np.random.default_rng(0).normal(size=(4, 6)).cumsum(1)
    return pd.DataFrame({"id": np.repeat(list("abcd"), 6), "time": np.tile(range(6), 4), "y": walk.ravel()})


def small_fit(model=None, table=None, **keys):
    data = lsdem.read(small_table() if table is None else table, id="id", time="time", indicators=["y"])
    return lsdem.fit(model or lsdem.Model("ou"), data, **KEYS | {"progress": False, "report": False} | keys)
