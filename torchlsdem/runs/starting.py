"""A fit that starts from an earlier result, and may leave some of its weights where they are."""

from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchlsdem.data import Panel
from torchlsdem.diagnostics.convergence import KEYS
from torchlsdem.errors import InputError
from torchlsdem.model.binding import bind
from torchlsdem.model.defaults import as_text
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.last_layers import hidden_weights
from torchlsdem.model.model import Model
from torchlsdem.model.probes import CPU
from torchlsdem.model.problem import Problem
from torchlsdem.runs.finished import Run


class Start(NamedTuple):
    """Its scales and default priors carry over, since they give a network's weights their meaning."""

    defaults: dict[str, Any]
    values: pd.Series  # by label

    @classmethod
    def of(cls, run: Run) -> "Start":
        """A point estimate, or the last draw of a fit's first chain."""
        labels = pd.MultiIndex.from_frame(run.labels[KEYS])
        return cls(run.run.get("defaults") or run.problem.defaults(), pd.Series(run.draws[0, -1], labels))

    def bound(self, model: Model, panel: Panel, sampled: str) -> Problem:
        if self.defaults.get("held") and sampled == "all":
            raise InputError('`start` has sampled only a last layer. Set sampled = "last_layer" here too.')
        problem = bind(model, panel, self.defaults, is_limited=True)
        if sampled == "last_layer" and not problem.held:
            space, hidden = Evaluator(problem, CPU, torch.float64).space, hidden_weights(problem)
            if not hidden:
                raise InputError('sampled = "last_layer" needs a network that learns more than one layer.')
            weights = space.weights(self._theta(problem)[None])
            held = as_text({name: each[0] for name, each in weights.items() if name in hidden})
            problem = bind(model, panel, self.defaults | {"held": held}, is_limited=True)
        problem.start = self._theta(problem)
        return problem

    def _theta(self, problem: Problem) -> Tensor:
        labels = problem.labels
        values = self.values[~self.values.index.duplicated()].reindex(pd.MultiIndex.from_frame(labels[KEYS]))
        if values[(labels["role"] != "function").to_numpy()].isna().any():
            raise InputError("`start` lacks some of this model's parameters. Train the same model first.")
        layout = DrawLayout(Evaluator(problem, CPU, torch.float64))
        (theta,) = layout.theta(torch.tensor(values.to_numpy())[None])
        if not layout.space.log_prior(theta[None]).isfinite():
            raise InputError("`start` puts a parameter outside its range at some row of these data.")
        return theta
