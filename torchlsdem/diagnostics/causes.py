"""Why a fit has not converged, as far as its draws tell, and what to change in the model."""

import numpy as np
import pandas as pd

from torchlsdem.diagnostics import solutions
from torchlsdem.diagnostics.convergence import scalar_names
from torchlsdem.model.problem import Problem

NAMED = 3
TRADES_OFF = 0.9  # a rank correlation between two parameters
VANISHING = 0.02  # a variance's 5% quantile over its 95% one
SPLIT = 1.2  # an R-hat
REJECTED = 0.2  # a move's acceptance
LISTED = 8  # chains of a solution, and solutions
FOLLOWED = 0.7  # an indicator's noise variance under one solution, over the largest under any


def several_solutions(
    problem: Problem, table: pd.DataFrame, draws: np.ndarray, groups: list[np.ndarray]
) -> str:
    """`draws` is [chain, draw, row of the table], and `groups` has each solution's chains."""
    names, means = scalar_names(table), np.stack([draws[chains].mean((0, 1)) for chains in groups])
    some = draws[np.concatenate([chains[:LISTED] for chains in groups[:LISTED]])]
    telling = np.argsort(-solutions.separation(some).max((0, 1)) * ~repeats(problem, table))[:NAMED]
    clusters = _followed(problem, table, means)
    found = [
        f"{_named(chains)}: "
        + f"the state follows {', '.join(cluster)}; " * bool(cluster)
        + ", ".join(f"{names[row]} = {mean[row]:.3g}" for row in telling)
        + "."
        for chains, mean, cluster in zip(groups, means, clusters, strict=True)
    ]
    remedy = "Choose one by fixing one of these parameters or tightening its prior, or simplify the model."
    if sum(map(bool, clusters)) > 1:
        remedy = f"The indicators measure more than one thing. Try {_split(problem, clusters)}."
    return (
        f"This fit has not converged: its chains settled on {len(groups)} different solutions, and its "
        f"estimates are a blend of them. {' '.join(found[:LISTED])} More draws will not help. {remedy}"
    )


def _named(chains: np.ndarray) -> str:
    if len(chains) > LISTED:
        return f"{len(chains)} chains"
    return f"Chain{'s' * (len(chains) > 1)} {', '.join(map(str, chains + 1))}"


def _followed(problem: Problem, table: pd.DataFrame, means: np.ndarray) -> list[list[str]]:
    """For each solution, the indicators that it explains clearly better than another does."""
    rows = np.flatnonzero((table["parameter"] == "noise_var") & table["term"].isin(["", "Intercept"]))
    if len(rows) < 2:
        return [[] for _ in means]
    noise = np.exp(means[:, rows]) if problem.parameters["noise_var"].log else means[:, rows]
    is_followed = (noise == noise.min(0)) & (noise < FOLLOWED * noise.max(0))
    return [table["index"].iloc[rows[flags]].tolist() for flags in is_followed]


def _split(problem: Problem, clusters: list[list[str]]) -> str:
    """The model's factors, with one for each cluster. An indicator in none joins the one it is most like."""
    structure = problem.structure
    factors: dict[str, list[str]] = {}
    alike = pd.DataFrame(problem.scores, columns=structure.indicators).corr().abs().fillna(0)
    for name, loads in zip(structure.factors, structure.pattern.T, strict=True):
        own = alike.columns[loads].tolist()
        parts = [part for cluster in clusters if (part := [each for each in cluster if each in own])] or [own]
        for indicator in [each for each in own if not any(each in part for part in parts)]:
            max(parts, key=lambda part: alike.loc[indicator, part].mean()).append(indicator)
        factors |= {name + f"_{k + 1}" * (len(parts) > 1): part for k, part in enumerate(parts)}
    listed = ", ".join(f"{name} = {part}".replace("'", '"') for name, part in factors.items())
    return f'a factor for each, as in dynamics = "ou" with factors = {{ {listed} }}'


def repeats(problem: Problem, table: pd.DataFrame) -> np.ndarray:
    """The rows that hold a covariance for the second time, below the diagonal."""
    below = [f"{row},{column}" for k, row in enumerate(problem.factors) for column in problem.factors[:k]]
    return (table["parameter"].isin(problem.covariances) & table["index"].isin(below)).to_numpy()


def likely_cause(
    problem: Problem, table: pd.DataFrame, draws: np.ndarray, worst: list[int], acceptance: dict[str, float]
) -> str:
    """For chains that mix too slowly ever to converge. `worst` are rows of the table."""
    names, flat = scalar_names(table), pd.DataFrame(draws.reshape(-1, draws.shape[-1]))
    if any(table["parameter"][row] == "level_sd" and table["r_hat"][row] > SPLIT for row in worst):
        model = problem.model
        untried = ['initial = "stationary"'] * (model.initial != "stationary")
        untried += ["correlated = true"] * (len(problem.factors) > 1 and not model.correlated)
        remedy = " and ".join(untried) or "a prior that rules out very slow rates"
        return (
            "The subjects' differences can be read as levels of their own or as a very slow process, and the "
            f"chains disagree on which. Try {remedy}."
        )
    for row in worst:
        low, high = flat[row].quantile([0.05, 0.95])
        if table["parameter"][row].endswith(("_var", "_sd")) and 0 <= low < VANISHING * high:
            return f"The data cannot tell {names[row]} from zero. Fix it, or take it out of the model."
    # A network's drift at a probe is like that at the next, and is nothing that can be fixed.
    ranks = flat.loc[:, (table["role"] == "parameter").to_numpy() & ~repeats(problem, table)].rank()
    for row in filter(ranks.columns.__contains__, worst):
        with np.errstate(divide="ignore", invalid="ignore"):
            alike = ranks.drop(columns=row).corrwith(ranks[row]).abs().fillna(0)
        if len(alike) and alike.max() > TRADES_OFF:
            return (
                f"{names[row]} and {names[int(alike.idxmax())]} stand in for each other, so the data may not "
                "tell them apart. Fix one, or tighten its prior."
            )
    if acceptance and min(acceptance.values()) < REJECTED:
        return (
            "Most proposals are rejected, as when the equation has a jump, or is very steep within a step. "
            "Smooth it, or shorten `step`."
        )
    return "The data may not identify these parameters. Fix them or tighten their priors, or raise `warmup`."
