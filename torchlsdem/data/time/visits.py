"""Noticing that a subject's rows are several recordings, each with a time that starts again."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchlsdem.data.names import words_of
from torchlsdem.data.time.timeline import Timeline

VISIT_WORDS = {"visit", "visitnum", "avisit", "session", "period", "occ", "occasion", "wave", "burst"}
VISIT_WORDS |= {"recording", "besuch", "visite", "visita", "bezoek"}
_SHORTEST_RUN = 3  # rows, on average: shuffled rows give shorter runs


def restarting_column(columns: Mapping[str, np.ndarray], subject: np.ndarray, time: np.ndarray) -> str | None:
    """The column whose values mark stretches of one subject that overlap in time. Rows are in file order."""
    order = np.argsort(subject, kind="stable")
    within, back = np.diff(subject[order]) == 0, _goes_back(subject, time, order)
    in_runs = back.any() and len(order) >= _SHORTEST_RUN * (back.sum() + (~within).sum() + 1)
    for name in sorted(columns, key=lambda name: not words_of(name) & VISIT_WORDS):
        is_named = bool(words_of(name) & VISIT_WORDS)
        if not (is_named or in_runs):
            break
        codes = pd.Series(pd.factorize(columns[name])[0])
        if (codes < 0).any():  # A visit's number may be written only where it begins.
            codes = codes.where(codes >= 0).groupby(subject).ffill().fillna(-1)
        changes = (np.diff(codes.to_numpy()[order]) != 0) & within
        is_aligned = in_runs and changes[back].all() and changes.sum() <= 2 * back.sum()
        if (is_aligned or is_named) and _overlap(codes.to_numpy(), subject, time):
            return name
    return None


def _goes_back(subject: np.ndarray, time: np.ndarray, order: np.ndarray) -> np.ndarray:
    return np.asarray((np.diff(subject[order]) == 0) & (time[order][1:] < time[order][:-1]))


def _overlap(codes: np.ndarray, subject: np.ndarray, time: np.ndarray) -> bool:
    spans = pd.Series(time).groupby([subject, codes]).agg(["min", "max"]).sort_values(["min", "max"])
    return bool((spans["min"] < spans["max"].groupby(level=0).shift()).any())


def merged_visits(
    columns: Mapping[str, np.ndarray],
    subject: np.ndarray,
    timeline: Timeline,
    values: np.ndarray,
    id_columns: list[str],
) -> str | None:
    """A warning, if recordings seem merged into one series. Arrays are [row], in the file's order."""
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    subject, time, where = subject[rows], timeline.stamps[rows], f"Time in column {timeline.columns[-1]!r}"
    columns = {name: column[rows] for name, column in columns.items()}
    if timeline.kind == "clock" and len(timeline.columns) == 1:
        # With no dates, a later visit passes for the next day, so only its column's name shows it.
        for name in [name for name in columns if words_of(name) & VISIT_WORDS - {"period", "occasion"}]:
            counts = pd.Series(columns[name]).groupby(subject).agg(["nunique", "size"])
            if ((counts["nunique"] > 1) & (counts["size"] >= _SHORTEST_RUN * counts["nunique"])).any():
                return f"{where} has no dates, so each {name!r} follows the last. {_advice(id_columns, name)}"
    elif found := restarting_column(columns, subject, time):
        return (
            f"{where} starts again within a subject where {found!r} changes, so separate recordings were "
            f"interleaved as one series. {_advice(id_columns, found)}"
        )
    elif back := int(_goes_back(subject, time, np.argsort(subject, kind="stable")).sum()):
        measured = pd.DataFrame(~np.isnan(values[rows])).groupby([subject, time]).sum().max(axis=1)
        if (measured > 1).mean() > 0.5 and len(rows) > _SHORTEST_RUN * (back + len(np.unique(subject))):
            return (
                f"{where} starts again within a subject, and most times have several readings. If these are "
                "separate recordings, add a column that tells them apart to `id`."
            )
    return None


def _advice(id_columns: list[str], name: str) -> str:
    names = ", ".join(f'"{each}"' for each in (*id_columns, name))
    return f"If they are separate visits, set id = [{names}]."
