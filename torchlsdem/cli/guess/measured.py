"""Guessing what was measured: `indicators`, `missing` and `limits`."""

import re

import numpy as np
import pandas as pd

from torchlsdem.cli.guess.columns import Columns, is_called, mentions, varies_within, words
from torchlsdem.cli.guess.draft import Draft
from torchlsdem.cli.guess.occasions import SUBJECT_WORDS, TIME_WORDS, Occasions
from torchlsdem.data.beeps import is_beep_name
from torchlsdem.data.indicators import out_of_range
from torchlsdem.data.names import listing
from torchlsdem.data.visits import VISIT_WORDS

MOST_INDICATORS = 30
DOSE_WORDS = {"amt", "dose", "doses", "bolus", "dosis"}
DAYTIME_WORDS = {"wake", "awake", "daytime"}
_CLERICAL = {
    *TIME_WORDS,
    *VISIT_WORDS,
    *SUBJECT_WORDS,
    "beep",
    "trial",
    "row",
    "record",
    "obs",
    "observation",
}
_CLERICAL |= {
    "seq",
    "sequence",
    "order",
    "counter",
    "n",
    "x",
    "unnamed",
    "weekday",
    "dow",
    "of",
    "study",
    "since",
}
_CLERICAL |= {
    "duration",
    "latency",
    "lag",
    "delay",
    "interval",
    "dt",
    "elapsed",
    "response",
    "completion",
    "start",
}
_CLERICAL |= {
    "end",
    "stop",
    "zone",
    "offset",
    "utc",
    "delta",
    "s",
    "ms",
    "h",
    "evid",
    "mdv",
    "cmt",
    "type",
    "tad",
}
_CLERICAL |= {
    "event",
    "error",
    "code",
    "status",
    "flag",
    "version",
    "progress",
    "block",
    "measurement",
    "prompt",
}
_ALONE_MEASURED = {
    "x",
    "n",
    "s",
    "h",
    "response",
    "measurement",
    "obs",
    "observation",
    "event",
    "delta",
    "pp",
    "pt",
}
_MACHINERY = {
    "id",
    "isig",
    "raw",
    "battery",
    "rssi",
    "latitude",
    "longitude",
    "lat",
    "lon",
    "serial",
    "transmitter",
}
_DESIGN = {
    *DAYTIME_WORDS,
    "sleep",
    "asleep",
    "night",
    "day",
    "weekend",
    "treatment",
    "treat",
    "treated",
    "trt",
}
_DESIGN |= {
    "condition",
    "group",
    "arm",
    "phase",
    "period",
    "meal",
    "manual",
    "valid",
    "missing",
    "missed",
    "post",
}
_DESIGN |= {
    "answered",
    "completed",
    "excluded",
    "compliance",
    "intervention",
    "first",
    "last",
    "morning",
    "evening",
}
_SYSTOLIC, _DIASTOLIC = {"systolic", "sys", "syst", "sbp"}, {"diastolic", "dia", "diast", "dbp"}
_FROM_PRESSURES = {"map", "mbp", "mad", "mean", "pp", "rpp", "pam"}
_NEVER_ZERO = {
    *_SYSTOLIC,
    *_DIASTOLIC,
    "pulse",
    "hr",
    "bpm",
    "heart",
    "glucose",
    "weight",
    "height",
    "bmi",
    "spo",
}
_SUMMARIES = {
    "total",
    "sum",
    "mean",
    "avg",
    "average",
    "score",
    "log",
    "z",
    "c",
    "centered",
    "centred",
    "lag",
}
_CODES = (
    0,
    -1,
    -7,
    -8,
    -9,
    -77,
    -88,
    -97,
    -98,
    -99,
    -888,
    -999,
    -9999,
    77,
    88,
    97,
    98,
    99,
    777,
    888,
    999,
    9999,
)


def guess_measured(columns: Columns, occasions: Occasions, draft: Draft) -> dict[str, np.ndarray]:
    """Each indicator's readings, [row], without its missing codes."""
    table, roles = columns.table, columns.table.roles
    numbers = {name: values for name, values in columns.numbers.items() if name not in occasions.names}
    left: dict[str, list[str]] = {}  # the columns that were not taken, by reason
    known = [name for name in roles.indicators if name in numbers]
    if known or roles.limits:  # A sensor's export with no readings must not pass off its other columns.
        numbers = {name: numbers[name] for name in known}
    order = np.lexsort((occasions.time, occasions.subject))
    subject, time = occasions.subject[order], occasions.time[order]
    reasons = {
        name: _objection(name, values[order], subject, time, bool(known)) for name, values in numbers.items()
    }
    for excuse in ("", "a flag", "bookkeeping"):  # A table of nothing else measures these.
        if names := [name for name, reason in reasons.items() if reason == excuse]:
            draft.doubt("indicators", "no column looks like a measurement." * bool(excuse))
            break
    for name in [name for name in reasons if name not in names]:
        left.setdefault(reasons[name], []).append(name)
    doses = np.any([columns.numbers[name] > 0 for name in dose_columns(columns)], axis=0)
    if np.any(doses) and (apart := [name for name in names if np.isnan(numbers[name][doses]).mean() > 0.5]):
        names = _without(names, [name for name in names if name not in apart], "given with the doses", left)
    names = _without(
        names, [name for name in names if np.any(doses) and words(name) == {"rate"}], "doses", left
    )
    counts = {name: int(np.isfinite(numbers[name]).sum()) for name in names}
    fullest = max(counts.values(), default=0)
    names = _without(names, [name for name in names if 3 * counts[name] < fullest], "seldom filled in", left)
    if len(names) > MOST_INDICATORS:
        draft.doubt("indicators", f"these are the first {MOST_INDICATORS} of {len(names)}.")
        names = _without(names, names[MOST_INDICATORS:], "too many", left)
    codes = _missing_codes({name: numbers[name] for name in names}, draft)
    readings = {
        name: np.where(np.isin(numbers[name], np.array(codes[name])), np.nan, numbers[name]) for name in names
    }
    if names and not roles.name:
        names = _without(
            names, _derived(pd.DataFrame(readings), occasions.subject), "computed from others", left
        )
    if not names:
        return {}
    draft.set("indicators", names)
    _set_missing({name: [*codes[name], *_failures(columns, name, draft)] for name in names}, draft)
    _guess_limits(columns, {name: readings[name] for name in names}, draft)
    taken = {*names, *occasions.names, *(name for each in left.values() for name in each)}
    left.setdefault("other", []).extend(name for name in columns.kinds if name not in taken)
    for reason, each in left.items():
        if each:
            draft.note("data", f"Not indicators ({reason}): {listing(each, 20)}.")
    if titled := [f"{name} is {table.titles[name]!r}" for name in names if name in table.titles]:
        draft.note("data", "; ".join(titled) + ".")
    return {name: readings[name] for name in names}


def dose_columns(columns: Columns) -> list[str]:
    """Amounts that are given in some rows and not in others."""
    named = [name for name in columns.numbers if mentions(name, DOSE_WORDS) and not columns.strays.get(name)]
    named = [
        name for name in named if words(name).isdisjoint({"time", "since", "after", "number", "no", "nr"})
    ]
    return [name for name in named if 0 < (columns.numbers[name] > 0).mean() < 0.95]


def _without(names: list[str], unwanted: list[str], reason: str, left: dict[str, list[str]]) -> list[str]:
    left.setdefault(reason, []).extend(unwanted)
    gone = set(unwanted)
    return [name for name in names if name not in gone]


def _objection(name: str, values: np.ndarray, subject: np.ndarray, time: np.ndarray, is_known: bool) -> str:
    """Why a column of numbers is no indicator. Rows are sorted by subject and time."""
    if not varies_within(values, subject):
        return "constant within subjects"
    if is_known:
        return ""
    if mentions(name, DOSE_WORDS):
        return "doses"
    rows = ~np.isnan(values)
    values, within = values[rows], np.diff(subject[rows]) == 0
    steps, gaps = np.diff(values)[within], np.diff(time[rows])[within]
    if _counts_or_clocks(values, steps, gaps, len(values) / ((~within).sum() + 1)):
        return "counters and clocks"
    is_clerical = is_called(name, _CLERICAL) and not words(name) <= _ALONE_MEASURED
    is_numbering = bool(words(name)) and words(name) <= {"nr", "no", "index", "idx", "num"}
    is_timing = bool(re.fullmatch(r"time(pt|point|pass\w*|stamp\w*|diff|lag|since\w*)", name.casefold()))
    if (
        is_clerical
        or is_numbering
        or is_timing
        or is_beep_name(name)
        and "signal" not in words(name)
        or mentions(name, _MACHINERY)
    ):
        return "bookkeeping"
    # A yes/no item changes often. A flag that seldom does is more likely part of the design.
    is_flag = len(np.unique(values)) == 2 and (mentions(name, _DESIGN) or (steps != 0).mean() < 0.15)
    return "a flag" if is_flag else ""


def _counts_or_clocks(values: np.ndarray, steps: np.ndarray, gaps: np.ndarray, per_subject: float) -> bool:
    """Growth also never falls, but is neither exactly even nor made of whole numbers over a long series."""
    if (steps == 1).all():
        return True
    if len(steps) < 5:
        return False
    with np.errstate(all="ignore"):
        slopes = (steps / gaps)[gaps > 0]
    if len(slopes) >= 5 and np.ptp(slopes) <= 1e-3 * np.abs(slopes).max() and slopes.any():
        return True
    if (values % 1).any():
        return False
    is_cycle = (steps == 1).mean() >= 0.5 and ((steps == 1) | (steps == -np.ptp(values))).mean() > 0.95
    return bool(np.ptp(values) > 1 and (is_cycle or per_subject >= 20 and (steps >= 0).all()))


def _missing_codes(numbers: dict[str, np.ndarray], draft: Draft) -> dict[str, list[object]]:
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
                is_code = distance > 0 and mentions(name, _NEVER_ZERO) or is_far and not is_scale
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


def _failures(columns: Columns, name: str, draft: Draft) -> list[str]:
    """Words among the readings, such as "refused". One with a digit is more likely a mistyped number."""
    found = [word for word in columns.strays.get(name, []) if not re.search(r"\d", word)][:10]
    draft.doubt("missing", f"{listing(found)} in {name!r} is taken as no reading." * bool(found))
    return found


def _set_missing(codes: dict[str, list[object]], draft: Draft) -> None:
    first = next(iter(codes.values()))
    if any(codes.values()):
        is_shared = all(each == first for each in codes.values())
        draft.set("missing", first if is_shared else {name: each for name, each in codes.items() if each})


def _derived(readings: pd.DataFrame, subject: np.ndarray) -> list[str]:
    """Sums, products, transforms and lags of other columns, which have no noise of their own."""
    found = []
    if any(mentions(name, _SYSTOLIC) for name in readings) and any(
        mentions(name, _DIASTOLIC) for name in readings
    ):
        found = [
            name
            for name in readings
            if mentions(name, _FROM_PRESSURES) or words(name) == {"pulse", "pressure"}
        ]
        found = [name for name in found if not mentions(name, {*_SYSTOLIC, *_DIASTOLIC, "hr", "heart"})]
    kept: list[str] = []
    logs, lagged = np.log(readings.where(readings > 0)), readings.groupby(subject).shift()
    for name in sorted(
        (name for name in readings if name not in found), key=lambda n: mentions(n, _SUMMARIES)
    ):
        positive = [other for other in kept if logs[other].count() == readings[other].count()]
        is_derived = (
            _is_explained(readings[name], readings[kept], subject, 0.005 if len(kept) > 1 else 0.001)
            or logs[name].count() == readings[name].count()
            and _is_explained(logs[name], logs[positive], subject, 1e-3)
            or _is_explained(readings[name], logs[positive], subject, 1e-4)
            or _is_explained(readings[name], lagged[kept], subject, 1e-6)
        )
        (found if is_derived else kept).append(name)
    return found


def _is_explained(column: pd.Series, others: pd.DataFrame, subject: np.ndarray, share: float) -> bool:
    """Whether a regression within subjects leaves less than this share of the variance."""
    rows = (column.notna() & others.notna().all(axis=1)).to_numpy()
    if not others.shape[1] or rows.sum() - len(np.unique(subject[rows])) < 8 + 2 * others.shape[1]:
        return False
    both = pd.DataFrame(np.column_stack([others, column])[rows])
    centred = (both - both.groupby(subject[rows]).transform("mean")).to_numpy()
    centred = centred / np.maximum(np.abs(centred).max(axis=0), 1e-300)
    if not np.isfinite(centred).all():
        return False
    residual = centred[:, -1] - centred[:, :-1] @ np.linalg.lstsq(centred[:, :-1], centred[:, -1])[0]
    return bool(residual @ residual < share * (centred[:, -1] @ centred[:, -1]))


def _guess_limits(columns: Columns, readings: dict[str, np.ndarray], draft: Draft) -> None:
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
