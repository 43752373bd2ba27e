"""Coverage of 95% intervals for covariate effects, with and without random effects in the model.

Cohorts are simulated with real differences between subjects. They share one design, and run as the chains
of one sampler, each chain with its own readings.
"""

import numpy as np
import torch

import torchlsdem as lsdem
from experiments.shared import cohort
from experiments.shared.common import argument_parser, log_hparams
from torchlsdem.model.binding import bind
from torchlsdem.paths.schemes import choose_scheme
from torchlsdem.paths.simulation import draw_cohorts
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.start import first_sampler

LEVELS = ["day_level", "night_level"]
COVARIATES = ["gender", "age", "race"]
BETWEEN_SD = 0.6


def simulate(sampler: Sampler, truth: np.ndarray) -> np.ndarray:
    """A cohort for each chain, [chain, row, indicator]."""
    theta = sampler.layout.theta(torch.as_tensor(truth).expand(sampler.settings.chains, -1))
    return draw_cohorts(sampler.target, theta, sampler.rng)


def main() -> None:
    parser = argument_parser(__doc__, "random_effects")
    parser.add_argument("--cohorts", type=int, default=50)
    parser.add_argument("--subjects", type=int, default=30)
    parser.add_argument("--draws", type=int, default=400)
    arguments = parser.parse_args()
    design = cohort.simulate(arguments.subjects, "dual", arguments.seed).readings
    design = design[design.groupby("id").cumcount() % 2 == 0]  # a reading about every 45 minutes
    data = lsdem.read(design, id="id", time="time", indicators=cohort.INDICATORS, standardize=False)
    settings = Settings(
        step=25 / 720, resolutions=1, chains=arguments.cohorts, device=arguments.device, seed=arguments.seed
    )
    formulas = dict.fromkeys(LEVELS, " + ".join(COVARIATES))
    known = cohort.truth("dual").set_index(["parameter", "index", "term"])["truth"].to_dict()
    known |= {(f"{name}_sd", "", ""): BETWEEN_SD for name in LEVELS} | {("initial_var", "", ""): 0.5}

    metrics, readings = {}, None
    for name, random in (("with", LEVELS), ("without", [])):
        model = lsdem.Model(
            lsdem.DualOU(daytime="wake"), formulas=formulas, random=random, fixed={"intercept": 0}
        )
        problem = bind(model, data)
        labels, scheme = problem.labels, choose_scheme(problem, settings.scheme, settings.step)
        truth = np.array(
            [known.get(tuple(key), 0.0) for key in labels[["parameter", "index", "term"]].to_numpy()]
        )
        if readings is None:
            readings = simulate(first_sampler(scheme, settings), truth)
        problem.replicates = readings
        sampler = first_sampler(scheme, settings)
        sampler.plan(200, arguments.draws)
        for iteration in range(200):
            sampler.warm(iteration)
        draws = []
        for iteration in range(arguments.draws):
            sampler.sweep(iteration)
            draws.append(sampler.draw().cpu().numpy())
        low, high = np.percentile(draws, [2.5, 97.5], axis=0)
        effects = labels["term"].isin(COVARIATES).to_numpy()
        metrics[f"coverage_{name}"] = ((low <= truth) & (truth <= high))[:, effects].mean()
        metrics[f"width_{name}"] = (high - low)[:, effects].mean()
    log_hparams(arguments, metrics | {"intervals": arguments.cohorts * effects.sum()})


if __name__ == "__main__":
    main()
