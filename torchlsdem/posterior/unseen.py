"""Subjects and readings that a fit has not seen, with no refit.

Their paths, random effects and nights are sampled given draws of the population's parameters, which the new
readings do not change. The result has the records of a run, so whatever describes a run's subjects takes it.
"""

from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from torch import Tensor

from torchlsdem.data import Panel
from torchlsdem.data.names import listing, matching
from torchlsdem.engine.ranks import ALONE
from torchlsdem.errors import InputError, holding_warnings, warn
from torchlsdem.model.binding import rebind, selected
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.networks import NetworkSize
from torchlsdem.model.problem import Problem
from torchlsdem.paths.filtered import should_filter
from torchlsdem.paths.node_model import NodeModel
from torchlsdem.posterior.fitted import CPU, FittedModel, whole_number, within_one_process
from torchlsdem.posterior.scenarios import within_range
from torchlsdem.runs.finished import Run
from torchlsdem.sampling.conditional import Conditional, can_start, sample_given
from torchlsdem.sampling.sampler import Sampler

NODES = 400_000  # in all chains together, within the next two bounds
FEWEST_CHAINS, MOST_CHAINS = 32, 400  # two for each draw of θ
FEWEST_EACH, DRAWS = 16, 1000  # of a chain, and of all

# A path, a forecast and a dip are often asked for in turn.
_latest: WeakKeyDictionary[Panel, tuple[tuple[Run, int, bool], Run, list[str]]] = WeakKeyDictionary()


def with_data(fit: Run, data: Panel | None, continues: bool = True) -> Run:
    """The fit's draws, with these subjects and no records of them. The fit itself if there are no `data`.

    If it `continues`, a fitted id keeps its earlier rows.
    """
    if data is None:
        return fit
    if not isinstance(data, Panel):
        raise InputError(
            f"`data` is a {type(data).__name__}. Pass it through read(...) as the fitted data were."
        )
    panel = selected(fit.problem.model, _as_fitted(fit.problem.panel, data))
    panel = _continued(fit.problem.panel, panel) if continues else panel
    return Run(fit.run, panel, fit.draws, {}, None, replace(fit.scheme, problem=rebind(fit.problem, panel)))


def given_data(fit: Run, data: Panel | None, seed: int = 0, continues: bool = True) -> Run:
    """As `with_data`, with the records of those subjects, and the draws that those were made under."""
    if not isinstance(data, Panel):
        return with_data(fit, data)
    if data not in _latest or _latest[data][0] != (fit, seed, continues):
        with holding_warnings() as messages:
            fitted = FittedModel(with_data(fit, data, continues))
            given = Given.of(fitted, fitted.problem, whole_number("seed", seed, 0))
            found = given.sample()
        draws = fitted.draws[given.places, None].repeat(found.draws, 1)
        run = Run(fit.run, fitted.problem.panel, draws, found.records, None, given.sampler.scheme)
        _latest[data] = (fit, seed, continues), run, messages
    for message in _latest[data][2]:
        warn(message)
    return _latest[data][1]


class Given(NamedTuple):
    """A sampler of some subjects' own values, and each of its chains' θ."""

    sampler: Sampler
    places: np.ndarray  # among the fit's draws
    theta: Tensor

    @classmethod
    def of(
        cls,
        fitted: FittedModel,
        problem: Problem,
        seed: int,
        nodes: int | None = None,
        most: int = MOST_CHAINS,
    ) -> "Given":
        fit, scheme = fitted.fit, replace(fitted.fit.scheme, problem=problem, tables=()).with_tables()
        each = scheme.gaps().nodes_by_subject().sum() * 2 ** (fit.resolution - 1)
        each *= NetworkSize.of(problem).cost
        chains = int(max(min((nodes or NODES) // each, most + most % 2), FEWEST_CHAINS))
        settings = replace(
            fit.settings, method="auto", chains=chains, seed=seed, device="cpu", max_memory=None
        )
        node_model = NodeModel(Evaluator(problem, CPU, fitted.evaluator.dtype), scheme, fitted.engine)
        with within_one_process():
            sampler = Sampler(
                node_model, settings, fit.resolution, frozenset(), ALONE, True, should_filter(scheme)
            )
        places = fitted.spaced(chains // 2)
        for is_usable in (within_range, can_start):
            places = places[is_usable(sampler.target, fitted.theta(places)).numpy()]
        return cls(sampler, places.repeat(2), fitted.theta(places.repeat(2)))

    def sample(self, records: bool = True) -> Conditional:
        each = max(DRAWS // len(self.places), FEWEST_EACH) // 2 * 2
        found, ids = sample_given(self.sampler, self.theta, each, records), self.sampler.problem.panel.ids
        if len(found.unsettled):
            warn(
                f"The prediction for subject {listing(ids[k] for k in found.unsettled)} has not converged, "
                f"so do not rely on it: after {found.draws} draws, chains that started apart still disagree. "
                "The readings may allow two different paths, or be unlike any that were fitted. Check them "
                "and their units, or add the subject to the data and fit again."
            )
        return found


def _as_fitted(known: Panel, data: Panel) -> Panel:
    """With the fitted indicators, in their order and under their limits."""
    for setting, old, new in (
        ("time_unit", known.time_unit, data.time_unit),
        ("time", known.timeline.is_dated, data.timeline.is_dated),
        ("time", known.timeline.per_unit, data.timeline.per_unit),
    ):
        if old != new:
            raise InputError(f"`data` differs from the fitted data in its `{setting}`. Read both alike.")
    # An older run's origin may be unknown, but is then not the first reading.
    fitted, given = known.timeline.origin, data.timeline.origin
    if (fitted := fitted or given.replace("first_reading", "first_row")) != given:
        warn(
            f'`data` was read with time_origin = "{given}", and the fitted data with "{fitted}". So that `t` '
            "means the same in both, it is counted as in the fit. Read both alike."
        )
        data = data.counted_from(fitted)
    if strays := [name for name in data.indicators if not matching(name, known.indicators)]:
        raise InputError(
            f"`data` has the indicator {listing(strays)}, and the fit only {listing(known.indicators)}."
        )
    values = np.full((len(data.time), len(known.indicators)), np.nan)
    censored = np.zeros(values.shape, np.int8)
    for name, column, sides in zip(data.indicators, data.values.T, data.censored.T, strict=True):
        position = matching(name, known.indicators)[0]
        if data.categories.get(name) != known.categories.get(known.indicators[position]):
            raise InputError(f"The ordered categories of {name} in `data` are not those of the fitted data.")
        low, high = known.limits.get(known.indicators[position], (-np.inf, np.inf))
        values[:, position] = column.clip(low, high)
        censored[:, position] = np.where(sides != 0, sides, 1 * (column >= high) - (column <= low))
    return replace(data, indicators=known.indicators, values=values, censored=censored, limits=known.limits)


def _continued(known: Panel, new: Panel) -> Panel:
    """With the fitted rows that come before each known subject's new ones."""
    owner = pd.Index(new.ids).get_indexer(known.ids)[known.subject]  # −1 for a subject with none
    opening, stamps = new.timeline.stamps[new.first_rows][owner], known.timeline.stamps
    starts_unread = np.bincount(new.subject, new.has_reading & (new.time == 0)) == 0
    is_kept = (owner >= 0) & (
        (stamps < opening) | ((stamps == opening) & starts_unread[owner] & known.has_reading)
    )
    if not is_kept.any():
        return new
    place, goes_on = (
        pd.Index(known.ids).get_indexer(new.ids),
        np.isin(np.arange(len(new.ids)), owner[is_kept]),
    )
    if replaced := [new.ids[k] for k in np.unique(owner[(owner >= 0) & ~is_kept]) if goes_on[k]]:
        warn(f"`data` overlaps the fitted rows of subject {listing(replaced)}, and replaces those.")
    if (known.timeline.offsets is None) != (new.timeline.offsets is None):
        raise InputError("Only one of `data` and the fitted data has a time zone. Read both alike.")
    old = known.take(is_kept)
    subject = np.r_[pd.Index(new.ids).get_indexer(old.ids)[old.subject], new.subject]
    start = np.where(goes_on, known.start[place], new.start)
    timeline = replace(
        new.timeline,
        stamps=np.r_[old.timeline.stamps, new.timeline.stamps],
        offsets=None if new.timeline.offsets is None else np.r_[old.timeline.offsets, new.timeline.offsets],
        lead=None if new.timeline.lead is None else start[subject],
    )
    by_row: dict[str, Any] = {
        name: np.concatenate([getattr(old, name), getattr(new, name)])
        for name in ("time", "values", "censored", "source_rows")
    }
    columns = pd.concat([old.columns, new.columns], ignore_index=True)
    joined = replace(new, subject=subject, timeline=timeline, columns=columns, **by_row)
    return joined.take(np.argsort(subject, kind="stable"))
