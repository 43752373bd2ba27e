"""Every model of the benchmark's suite on a few subjects, run just far enough to use each of its kernels."""

import contextlib
import io
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
import stand_ins

import torchlsdem as lsdem
from experiments.benchmarks import benchmark_cases, suite_cases
from experiments.shared import cohort
from torchlsdem.adaptation.chains import Findings
from torchlsdem.cli.study import Study
from torchlsdem.model.binding import bind
from torchlsdem.paths.guided import can_be_guided
from torchlsdem.paths.schemes import choose_scheme
from torchlsdem.sampling.records import recorders_for
from torchlsdem.sampling.refinement import refined
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.start import first_sampler

SUBJECTS, READINGS = 12, 30
MANY_STATES = {"rowland_six", "six_states", "ten_states", "four_factors"}  # These take a third as many.
BY_THE_PAPER = {"plain_paper": "plain", "dual_paper": "dual"}
NAMES = ["plain", *BY_THE_PAPER, "demo", *suite_cases.CASES]
_DEMO = 'dynamics = { name = "dual_ou", daytime = "wake" }\nformulas = { day_level = "age" }'


def study_of(name: str, subjects: int = SUBJECTS) -> tuple[lsdem.Model, Any]:
    """Simulated stand-ins take the place of real data."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stderr(io.StringIO()):
        folder = Path(scratch)
        if name in ("plain", "demo"):
            plain = benchmark_cases.plain(cohort.simulate(subjects, "plain", 0).readings)
            text = (
                plain.study if name == "plain" else f"{plain.study.partition('[model]')[0]}[model]\n{_DEMO}"
            )
            table = plain.table.assign(age=plain.table.groupby("id").ngroup() % 3)
        else:
            stand_ins.write(folder, subjects)
            case = suite_cases.CASES[name][1](0, folder)
            table, text = case.table, case.text
        (folder / "study.toml").write_text(text)
        if isinstance(table, pd.DataFrame):
            kept = table if name == "plain" else table.groupby("id").head(READINGS)
            kept[kept["id"].isin(kept["id"].unique()[:subjects])].to_csv(folder / "readings.csv", index=False)
        study = Study.load(folder / "study.toml")
        return study.model(), study.panel()


def started(name: str, device: str, subjects: int = SUBJECTS, **keys: Any) -> Sampler:
    keys |= {"method": "paper", "step": cohort.STEP} if name in BY_THE_PAPER else {}
    settings = Settings(device=device, **keys)
    problem = bind(*study_of(BY_THE_PAPER.get(name, name), subjects))
    return first_sampler(choose_scheme(problem, settings.scheme, settings.step), settings)


def exercised(name: str, device: str) -> Sampler:
    """With each move that warm-up may add, the recorders, and a second resolution."""
    sampler = started(name, device, SUBJECTS // (3 if name in MANY_STATES else 1), chains=2)
    traits, first = sampler.scheme.traits, sampler.chains.findings
    is_guided = not (traits.linear_drift and traits.steady_noise) and can_be_guided(sampler.target.node_model)
    sampler.tune(2)
    if first.table is not None:
        sampler.target.with_table(first.table).table_error(sampler.with_paths)
    for findings in (
        Findings(),
        Findings(True, int(is_guided), is_guided, table=first.table, slow_first_states=True),
    ):
        sampler.begin(sampler.chains._replace(findings=findings))
        sampler.plan(0, 2)
        sampler.sweep(0), sampler.sweep(1)  # The second is captured.
    for recorder in recorders_for(sampler.problem):
        recorder.record(sampler, 0)
    sampler.log_density(), sampler.stiffness()
    if not sampler.scheme.exact:
        sampler = refined(sampler)
        coarse = sampler.source.states
        if coarse:
            sampler.cross(sampler.state, coarse[0], sampler.rng)
    return sampler
