"""Posteriors of a Cox–Ingersoll–Ross process approach the exact one as the step halves.

The data are simulated from the closed-form transition, a scaled noncentral χ², and observed exactly. The
exact posterior comes from that density by quadrature.
"""

import numpy as np
import pandas as pd
import pyro.distributions as dist
from scipy import stats

import torchlsdem as lsdem
from experiments.shared.common import argument_parser, log_hparams

TRUTH = {"rate": 0.6, "level": 2.0, "diffusion_var": 0.4}


def transition(x, rate, level, diffusion_var):
    """The law of the state one unit of time after x."""
    scale = diffusion_var * -np.expm1(-rate) / (4 * rate)
    return stats.ncx2(4 * rate * level / diffusion_var, x * np.exp(-rate) / scale, scale=scale)


def exact_posterior(states: np.ndarray) -> pd.DataFrame:
    """On a grid of the parameters' logarithms, whose priors are standard normal."""
    axes = [
        np.log(value) + np.linspace(-1, 1, 25) * reach
        for value, reach in zip(TRUTH.values(), (0.9, 0.4, 0.6), strict=True)
    ]
    logs = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    log_density = stats.norm.logpdf(logs).sum(1)
    for before, after in zip(states[:-1], states[1:], strict=True):
        log_density += transition(before, *np.exp(logs).T[..., None]).logpdf(after).sum(1)
    weights = np.exp(log_density - log_density.max())
    mean = np.average(np.exp(logs), 0, weights)
    sd = np.average((np.exp(logs) - mean) ** 2, 0, weights) ** 0.5
    return pd.DataFrame({"parameter": list(TRUTH), "exact": mean, "exact_sd": sd})


def main() -> None:
    parser = argument_parser(__doc__, "cox_ingersoll_ross")
    parser.add_argument("--scheme", choices=["linearized", "euler"], default="linearized")
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    states = [rng.uniform(1, 3, 20)]
    for _ in range(20):
        states.append(transition(states[-1], **TRUTH).rvs(random_state=rng))
    table = pd.DataFrame(states).rename_axis(index="time", columns="id").stack().rename("x").reset_index()
    model = lsdem.Model(
        "cox_ingersoll_ross",
        fixed={"noise_var": 0, "initial_mean": 2, "initial_var": 1},
        priors=dict.fromkeys(TRUTH, dist.LogNormal(0.0, 1.0)),
    )
    data = lsdem.read(table, id="id", time="time", indicators=["x"])
    settings = {"step": 1.0, "resolutions": 5, "chains": 8, "warmup": 100, "draws": 1500}
    fit = lsdem.fit(
        model, data, scheme=arguments.scheme, device=arguments.device, seed=arguments.seed, **settings
    )
    levels = fit.levels().merge(exact_posterior(np.array(states)))
    levels["sds_apart"] = (levels["mean"] - levels["exact"]) / levels["exact_sd"]
    levels["sd_ratio"] = levels["sd"] / levels["exact_sd"]
    print(levels.pivot(index="resolution", columns="parameter", values=["sds_apart", "sd_ratio"]).round(2))
    worst = levels["sds_apart"].abs().groupby(levels["resolution"]).max()
    log_hparams(
        arguments, {f"largest_sds_apart_{level}": value for level, value in worst.items()}, **settings
    )


if __name__ == "__main__":
    main()
