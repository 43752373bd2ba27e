"""What training gives: one value of θ, with those of a fit's methods that make sense for it."""

import html
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlsdem.data import Panel
from torchlsdem.diagnostics.convergence import KEYS, is_judged
from torchlsdem.engine.randomness import Randomness
from torchlsdem.errors import InputError
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.probes import CPU
from torchlsdem.paths.schemes import Scheme
from torchlsdem.posterior import equation_module, held_out, path_draws, prediction
from torchlsdem.posterior.fitted import FittedModel, whole_number
from torchlsdem.posterior.marginal import EffectsProposal
from torchlsdem.posterior.unseen import with_data
from torchlsdem.runs.equations import EQUATION, own_code
from torchlsdem.runs.finished import Run
from torchlsdem.runs.folder import DATA, FORMAT, reporting_damage
from torchlsdem.runs.launch import describe_origin
from torchlsdem.runs.opening import Saved
from torchlsdem.runs.resume import identity
from torchlsdem.sampling.settings import Settings
from torchlsdem.training import saving
from torchlsdem.training.bound import Bound

KIND = "point estimate"
NOTICE = "This is a point estimate, with no uncertainty. For a posterior, pass it to `fit` as `start`."
VISITS = 12  # to new subjects, before they are scored, and as many again for each of their effects
HISTORY = ["step", "loss", "score", "learning_rate"]


class Trained(Run):
    """A point estimate, from `train` or `Objective.result`. Its methods are a `Fit`'s, with one draw.

    history: a row for each 50 steps, with the `loss` and the `score` by row of the data.
    converged: whether the score had stopped rising.
    """

    drift = prediction.drift
    diffusion = prediction.diffusion
    sde = equation_module.sde
    simulate = prediction.simulate
    sample_paths = path_draws.sample_paths

    @classmethod
    def at(cls, scheme: Scheme, settings: Settings, panel: Panel, theta: Tensor) -> Self:
        problem = scheme.problem
        entries, records = own_code(problem)
        run = {"format": FORMAT, "kind": KIND, **describe_origin(identity(scheme, settings)), **entries}
        run |= {"converged": False, "warnings": [], "steps": None, "history": [], "levels": [{}]}
        run["labels"] = problem.labels[[*KEYS, "role"]].to_dict("list")
        draw = DrawLayout(Evaluator(problem, CPU, torch.float64))(theta.cpu()[None])
        return cls(run, panel, draw.numpy()[None], records, None, scheme)

    @classmethod
    def open(cls, folder: Any, dynamics: Any = None, measurement: Any = None) -> Self:
        """Nothing in the folder is imported or executed."""
        folder = Path(folder).expanduser().absolute()
        run, draws, records = saving.read_result(folder)
        with reporting_damage(folder / DATA):
            panel = Panel.load(folder / DATA)
        saved = Saved(folder, run, panel, pd.DataFrame(run["labels"]), records.get(EQUATION))
        saved.check_data()
        source = None if dynamics is None and measurement is None else saved.scheme(dynamics, measurement)
        return cls(run, panel, draws, records, folder, source)

    @property
    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self.run["history"], columns=HISTORY)

    def __repr__(self) -> str:
        steps = f" after {self.run['steps']} steps" * (self.run["steps"] is not None)
        return f"<Trained: a {KIND}{steps}, not a posterior>"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(index=False, float_format="{:.4g}".format)
        return "".join(f"<p>{html.escape(text)}</p>" for text in (NOTICE, *self.warnings)) + table

    def summary(self) -> pd.DataFrame:
        """The rows of a fit's summary. The estimate is under `mean`, and `kind` says what it is."""
        table = self.labels[KEYS].assign(mean=self.draws[0, 0], kind=KIND)
        return table[is_judged(self.labels) & table["mean"].notna()].reset_index(drop=True)

    def log_predictive(
        self, data: Panel, *, draws: int = 32, particles: int = 16, seed: int = 0
    ) -> pd.DataFrame:
        """As a fit's, at this one θ. `draws` is then how often each subject's likelihood is estimated."""
        if data is None:
            raise InputError("`data` must have the subjects to score.")
        new = FittedModel(with_data(self, data, continues=False), getattr(torch, self.settings.dtype))
        theta, bound = new.theta(np.zeros(1, int)), Bound.of(new.fit.scheme, self.settings, CPU)
        rng, everyone = (
            Randomness.seeded(whole_number("seed", seed, 0), CPU),
            np.arange(bound.target.subjects),
        )
        for _ in range(VISITS * (1 + min(len(new.problem.effects), 4))):
            bound.visit(theta, everyone, rng, learns=True)
        proposal = None
        if law := bound.effects(theta):
            proposal = EffectsProposal.about(*law.standardized())
        thetas = theta.expand(whole_number("draws", draws, 2), -1)
        return held_out.scores(new, thetas, len(thetas), particles, rng, (bound.reference(), proposal))
