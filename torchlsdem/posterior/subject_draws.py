"""Draws of each subject's own parameters."""

import numpy as np
import xarray as xr

from torchlsdem.posterior.findings import own_values
from torchlsdem.posterior.profiles import Cohort
from torchlsdem.runs.finished import Run


def subject_draws(fit: Run) -> xr.Dataset:
    """Each parameter that is random or has a formula, by `chain`, `draw`, `id` and its entries.

    Values are as in `subject_estimates`: on the model's scale, with any `log` undone. A covariate that
    changes is at the subject's mean. The draws are thinned, and `draw` gives their places in `posterior`.
    """
    cohort, problem = Cohort(fit, by_chain=True), fit.problem
    chains, ids, variables = len(fit.draws), list(problem.panel.ids), {}
    for name, labels, values in own_values(cohort):
        if problem.parameters[name].design or name in problem.model.random_terms:
            values = np.broadcast_to(values, (len(values), len(ids), len(labels))).reshape(
                chains, -1, len(ids), len(labels)
            )
            array = xr.DataArray(values, {f"{name}_index": labels}, ("chain", "draw", "id", f"{name}_index"))
            variables[name] = array.squeeze(f"{name}_index", drop=True) if labels == [""] else array
    return xr.Dataset(
        variables, {"chain": np.arange(chains), "draw": cohort.places[: cohort.draws // chains], "id": ids}
    )
