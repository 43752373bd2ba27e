"""Guessing which readings are not what they say: `missing` and `limits`."""

import re

import numpy as np
import pandas as pd

from torchlsdem.cli.guess import vocabulary
from torchlsdem.cli.guess.columns import Columns, mentions
from torchlsdem.cli.guess.draft import Draft
from torchlsdem.data.indicators import out_of_range
from torchlsdem.data.names import listing

_CODES = [0, -1, -7, -8, -9, -77, -88, -97, -98, -99, -888, -999, -9999]
_CODES += [77, 88, 97, 98, 99, 777, 888, 999, 9999]


def guess_codes(numbers: dict[str, np.ndarray], draft: Draft) -> dict[str, list[object]]:
    """The usual codes for "no reading", in the columns where they cannot be values."""
    codes: dict[str, list[object]] = {name: [] for name in numbers}
    unsure = []
    for name, values in numbers.items():
        rest = values[~np.isin(values, _CODES) & ~np.isnan(values)]
        for code in [code for code in _CODES if len(rest) > 1 and (values == code).any()]:
            distance = max(rest.min() - code, code - rest.max())
            if code == 0:
                is_far = distance > 2 * rest.std() and rest.mean() > 4 * rest.std() > 0
                # On a scale, a slider or a count of few things, 0 is an answer however rare.
                is_scale = rest.max() <= 100 and not (rest % 1).any()
                is_code = distance > 0 and mentions(name, vocabulary.NEVER_ZERO) or is_far and not is_scale
                unsure += [name] * bool(is_far and not is_code and rest.min() >= 10)
            else:
                is_code = (
                    distance > 2 * np.ptp(rest) + 1
                    or code < 0 < distance
                    and rest.min() >= 0
                    and (code < -1 or distance > rest.std() + 1)
                )
            codes[name] += [code] * bool(is_code)
    failed = np.any([values == 0 for name, values in numbers.items() if 0 in codes[name]], axis=0)
    for name in [name for name in unsure if np.any(failed) and failed[numbers[name] == 0].all()]:
        codes[name].insert(0, 0)  # It is 0 only where another reading failed.
        unsure.remove(name)
    draft.doubt("missing", f"is 0 a value of {listing(unsure)}? It lies far below the others." * bool(unsure))
    return codes


def failures(columns: Columns, name: str, draft: Draft) -> list[str]:
    """Words among the readings, such as "refused". One with a digit is more likely a mistyped number."""
    found = [word for word in columns.strays.get(name, []) if not re.search(r"\d", word)][:10]
    draft.doubt("missing", f"{listing(found)} in {name!r} is taken as no reading." * bool(found))
    return found


def set_missing(codes: dict[str, list[object]], draft: Draft) -> None:
    first = next(iter(codes.values()))
    if any(codes.values()):
        is_shared = all(each == first for each in codes.values())
        draft.set("missing", first if is_shared else {name: each for name, each in codes.items() if each})


def guess_limits(columns: Columns, readings: dict[str, np.ndarray], draft: Draft) -> None:
    limits, piles = {}, {}
    for name, values in readings.items():
        values = values[~np.isnan(values)]
        ends = float(values.min()), float(values.max())
        sides = {
            side for side, bound in map(out_of_range, pd.unique(columns.cells[name])) if side and bound == ""
        }
        if known := columns.table.roles.limits.get(name):
            limits[name] = known
            if ends[0] < known[0] or ends[1] > known[1]:
                limits[name] = min(known[0], ends[0]), max(known[1], ends[1])
                draft.doubt(
                    "limits",
                    f"the sensor's usual range is {known[0]:g} to {known[1]:g}, but readings lie outside it.",
                )
        elif sides:
            limits[name] = ends[0] if -1 in sides else -np.inf, ends[1] if 1 in sides else np.inf
            draft.doubt(
                "limits",
                f"{name!r} has readings out of range. Its most extreme numbers stand in for the true limits.",
            )
        elif len(np.unique(values)) > 15 and max(shares := [(values == end).mean() for end in ends]) > 0.15:
            piles[name] = ends[0] if shares[0] > 0.05 else -np.inf, ends[1] if shares[1] > 0.05 else np.inf
    if limits:
        draft.set("limits", limits)
    elif piles:
        draft.suggest(
            "limits", piles, "many readings sit at an end of the scale. This would treat them as censored."
        )
