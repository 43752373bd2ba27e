"""How long a first fit takes, and how far it is from an answer that is not this sampler's.

python -m experiments.benchmarks.benchmark                        every case; needs the `bench` extra
python -m experiments.benchmarks.benchmark --cases --cores        only the comparison of cores
python -m experiments.benchmarks.benchmark --cases plain ou --peer-seconds 80
python -m experiments.benchmarks.benchmark --cases plain --methods eager paper paper_no_cross nuts
python -m experiments.benchmarks.benchmark --peer-seconds 80 --set warmup=20 draws=20 resolutions=1

A first fit is the whole `torchlsdem fit --no-report` process on default settings, one core and empty caches.
It is measured against the whole time that NUTS on an extended Kalman filter takes to reach an ESS of 400 on
the plain cohort. --peer-seconds gives that time, if it is known.

Cases, all simulated but anomauth
plain                 the dual OU on the paper's design, against a lattice in continuous time
plain_default_priors  the same readings, with default priors and nothing fixed; time only
ou                    one factor, three indicators, 200 subjects of 50 irregular readings, against Kalman
ou_series             the same as one series of 10,000 readings
anomauth              a two-factor `ou` of real data, observed exactly, against ctsem's rates
own_class             a user's logistic growth, 50 subjects of 25 readings, against a lattice

Methods on the plain cohort, whose rates are listed beside the default's
eager                 the default method with compile = false, at resolution 1
paper                 the paper's moves at resolution 2, where its cross-resolution move begins
paper_no_cross        the same without that move
nuts                  NUTS over the parameters and all paths, on Euler steps of 5 minutes
filter                NUTS on the filter, on the same steps; it runs anyway unless --peer-seconds is given

Columns
times_nuts            seconds, over those of NUTS on the filter
r_hat, ess            the largest R-hat and the smallest bulk ESS; an ESS under about 50 is rough
error                 the largest error of a posterior mean, in posterior SDs, with any bias of the time step
error_mcse            its Monte Carlo error, in the same unit
ess_per_s             per second of sampling at that resolution
"""

import argparse
import importlib.util
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmarks import benchmark_cases as cases
from experiments.benchmarks.first_fit import FirstFit, first_fit
from experiments.benchmarks.peer_fit import FILTER_ITERATIONS, add_peer_seconds, describe_peer, peer_fit
from experiments.shared import cohort
from experiments.shared.common import argument_parser, log_hparams
from experiments.shared.isolation import ProcessFailed
from experiments.validation import lattice

Row = dict[str, Any]

CASES: dict[str, Callable[[pd.DataFrame, argparse.Namespace], cases.Case]] = {
    "plain": lambda readings, given: cases.plain(readings),
    "plain_default_priors": lambda readings, given: cases.plain_default_priors(readings),
    "ou": lambda readings, given: cases.ou(200, 50, given.seed),
    "ou_series": lambda readings, given: cases.ou(1, 10_000, given.seed),
    "anomauth": lambda readings, given: cases.anomauth(given.anomauth),
    "own_class": lambda readings, given: cases.own_class(50, 25, given.seed),
}
# Iterations rather than seconds, so that a seed fixes the draws. torchlsdem runs 4 chains, a peer one.
PAPER = {
    "warmup": 80,
    "draws": 200,
    "compile": True,
    "method": "paper",
    "resolutions": 2,
    "step": cohort.STEP,
}
METHODS: dict[str, Row] = {
    "eager": {"warmup": 120, "draws": 150, "compile": False, "resolutions": 1},
    "paper": PAPER,
    "paper_no_cross": PAPER | {"cross_probability": 0.0},
    "nuts": {"warmup": 50, "draws": 100},
    "filter": FILTER_ITERATIONS,
}
PEERS = {"nuts", "filter"}
CORES: dict[str, Row] = {"one_core": {}, "two_cores": {"cores": 2}, "one_core_no_path": {"empty_path": True}}


class Benchmark:
    """Runs one process at a time, and gathers the rows of three tables."""

    def __init__(self, given: argparse.Namespace, readings: pd.DataFrame) -> None:
        self.given, self.readings = given, readings
        self.plain = cases.plain(readings)
        self.peer_seconds: float | None = given.peer_seconds
        self.first_fits: dict[str, Row] = {}
        self.rates: dict[str, Row] = {}
        self.cores: dict[str, Row] = {}
        self.failed: list[str] = []

    def run(self) -> None:
        given = self.given
        for name in given.cases:
            with self._attempt(name):
                self._case(name)
        for name in given.methods:
            with self._attempt(name):
                (self._peer if name in PEERS else self._method)(name)
        if given.cores:
            with self._attempt("cores"):
                self._compare_cores()

    def tables(self) -> dict[str, pd.DataFrame]:
        rows = {"first_fits": self.first_fits, "rates": self.rates, "cores": self.cores}
        tables = {name: pd.DataFrame.from_dict(rows[name], orient="index") for name in rows if rows[name]}
        if self.first_fits and self.peer_seconds:
            tables["first_fits"].insert(1, "times_nuts", tables["first_fits"]["seconds"] / self.peer_seconds)
        if "filter" in self.rates:
            ratios = tables["rates"]["ess_per_s"] / self.rates["filter"]["ess_per_s"]
            tables["rates"].insert(1, "times_filter", ratios)
        return tables

    @contextmanager
    def _attempt(self, name: str) -> Iterator[None]:
        print(f"Running {name}", file=sys.stderr)
        try:
            yield
        except ProcessFailed as error:
            self.failed.append(name)
            print(error, file=sys.stderr)

    def _fit(self, name: str, case: cases.Case, settings: Row | None = None, **machine: Any) -> FirstFit:
        given, folder = self.given, self.given.out / name
        if case.module:
            folder.mkdir(exist_ok=True)
            shutil.copy(case.module, folder)
        overrides = {"device": given.device} | (settings or {}) | dict(given.set)
        return first_fit(case.table, case.study, folder, seed=given.seed, overrides=overrides, **machine)

    def _error(self, case: cases.Case, estimates: pd.DataFrame) -> Row:
        return case.answer.largest_error(estimates, self.given.out / "answers") if case.answer else {}

    def _case(self, name: str) -> None:
        case = CASES[name](self.readings, self.given)
        if isinstance(case.table, Path) and not case.table.is_file():
            return print(f"Skipped {name}: there is no file {case.table}. Pass --{name} FILE.")
        fit = self._fit(name, case)
        self.first_fits[name] = {
            "seconds": fit.seconds,
            "r_hat": fit.r_hat,
            "ess": fit.ess[-1],
            "converged": fit.converged,
            "resolution": fit.resolution,
            "peak_gib": fit.peak_gib,
            **self._error(case, fit.summary),
        }
        if name == "plain":
            self.rates["default"] = self._rate(fit, fit.resolution)
            if fit.resolution > 1:
                self.rates["default_resolution_1"] = self._rate(fit, 1)

    def _rate(self, fit: FirstFit, resolution: int) -> Row:
        return {
            "ess_per_s": fit.ess_per_second(resolution),
            "ess": fit.ess[resolution - 1],
            "sampling_s": fit.sampling_seconds[resolution - 1],
            "resolution": resolution,
            **self._error(self.plain, fit.estimates(resolution)),
        }

    def _settings(self, method: str) -> Row:
        """The filter's iterations define `times_nuts`, so `--length` leaves them alone."""
        settings, length = METHODS[method], 1 if method == "filter" else self.given.length
        return settings | {key: max(10, round(length * settings[key])) for key in ("warmup", "draws")}

    def _method(self, name: str) -> None:
        fit = self._fit(name, self.plain, self._settings(name))
        self.rates[name] = self._rate(fit, fit.resolution)

    def _peer(self, name: str) -> None:
        fit = peer_fit(
            name, self.readings, self.given.out / name, seed=self.given.seed, **self._settings(name)
        )
        if name == "filter" and self.peer_seconds is None:
            self.peer_seconds = fit.seconds_to_ess_400
        self.rates[name] = {
            "ess_per_s": fit.ess_per_second,
            "ess": fit.ess,
            "sampling_s": fit.sampling_seconds,
            "resolution": 1,
            **self._error(self.plain, fit.summary),
        }

    def _compare_cores(self) -> None:
        case = cases.plain(cohort.simulate(10 * self.given.subjects, "plain", self.given.seed).readings)
        base = None
        for name, machine in CORES.items():
            fit = self._fit(name, case, **machine)
            base = base or fit
            self.cores[name] = {
                "seconds": fit.seconds,
                "sampling_s": sum(fit.sampling_seconds),
                "speed_up": base.seconds / fit.seconds,
                "sampling_speed_up": sum(base.sampling_seconds) / sum(fit.sampling_seconds),
                "same_draws": np.array_equal(fit.draws, base.draws),
                "converged": fit.converged,
                "peak_gib": fit.peak_gib,
            }


def report(benchmark: Benchmark) -> None:
    given, metrics = benchmark.given, {}
    origin = given.data or f"simulated, {given.subjects} subjects"
    titles = {
        "first_fits": "First fits",
        "rates": "Rates on the plain cohort",
        "cores": f"A simulated plain cohort of {10 * given.subjects} subjects",
    }
    if benchmark.first_fits or benchmark.rates:
        print(f"Plain cohort: {origin}.")
    if benchmark.peer_seconds:
        metrics["peer_seconds"] = benchmark.peer_seconds
        print(describe_peer(benchmark.peer_seconds, measured=given.peer_seconds is None))
    if given.set:
        print("Not on default settings:", *(f"{key}={value}" for key, value in given.set))
    for name, table in benchmark.tables().items():
        table.to_csv(given.out / f"{name}.csv", index_label="name")
        print(f"\n{titles[name]}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}")
        figures = table.select_dtypes(["number", "bool"]).astype(float).stack().dropna()
        metrics |= {f"{name}/{column}/{row}": value for (row, column), value in figures.items()}
    log_hparams(given, metrics, echo=False)


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals and value):
        raise argparse.ArgumentTypeError(f"write {text} as KEY=VALUE")
    return key.replace("-", "_"), value


def build_parser() -> argparse.ArgumentParser:
    parser = argument_parser(__doc__, "benchmark")
    parser.set_defaults(device="cpu")
    add = parser.add_argument
    add("--cases", nargs="*", choices=CASES, default=list(CASES), metavar="CASE", help="default: all")
    add("--methods", nargs="+", choices=METHODS, default=[], metavar="METHOD", help="default: none")
    add("--cores", action="store_true", help="ten times the subjects: one core, two, and an empty PATH")
    add_peer_seconds(parser)
    add("--data", type=Path, help="a plain cohort's CSV, timed in whole minutes (default: simulate one)")
    add("--subjects", type=int, default=179, help="of the simulated cohort (default: %(default)s)")
    add("--anomauth", type=Path, default=cases.ANOMAUTH, metavar="FILE", help="a row per person and wave")
    add("--length", type=float, default=1.0, help="multiplies the iterations of --methods but the filter")
    add(
        "--set", type=_setting, nargs="+", default=[], metavar="KEY=VALUE", help="[sampler] keys for all fits"
    )
    return parser


def plain_cohort(given: argparse.Namespace) -> pd.DataFrame:
    if not given.data:
        return cohort.simulate(given.subjects, "plain", given.seed).readings
    readings = pd.read_csv(given.data, usecols=["id", "time", "wake", *cohort.INDICATORS])
    if readings.empty or readings.isna().any(axis=None):
        raise ValueError("It needs a value in every cell.")
    lattice.dual_ou_likelihood(readings)  # refuses unsuitable times now, rather than after the fits
    return readings


def main() -> None:
    parser = build_parser()
    given = parser.parse_args()
    if given.peer_seconds is None and (given.cases or given.methods) and "filter" not in given.methods:
        given.methods = ["filter", *given.methods]
    if not (given.cases or given.methods or given.cores):
        parser.error("there is nothing to run")
    if not hasattr(os, "sched_setaffinity"):
        parser.error("pinning a process to its cores needs Linux")
    if given.cores and len(os.sched_getaffinity(0)) < 2:
        parser.error("--cores needs two cores")
    if PEERS & set(given.methods) and not importlib.util.find_spec("numpyro"):
        parser.error("nuts and filter need NumPyro: pip install -e '.[bench]', or give --peer-seconds")
    try:
        readings = plain_cohort(given)
    except (OSError, ValueError) as error:
        parser.error(f"cannot use the plain cohort: {error}")

    given.out.mkdir(parents=True, exist_ok=True)
    benchmark = Benchmark(given, readings)
    benchmark.run()
    report(benchmark)
    if benchmark.failed:
        sys.exit(f"Failed: {', '.join(benchmark.failed)}.")


if __name__ == "__main__":
    main()
