"""The dual OU on the Warwick ambulatory blood pressure data (Dryad, doi 10.5061/dryad.qjq2bvqpk).

raw        the workbook as published, at four resolutions
reference  clean.csv on Euler steps under the paper's priors, against an independent sampler's posterior
default    the workbook, with every sampler setting left to the package
random     the same with covariates and random day and night levels
cost       the time of an iteration of `random` over one of `default`, both at resolution 2
nights     estimated nights, against the sleep that was recorded
"""

import argparse
from pathlib import Path
from typing import Any

import arviz as az
import pandas as pd

import torchlsdem as lsdem
from experiments.shared.common import argument_parser, convergence, log_hparams
from experiments.shared.outside_data import OUTSIDE

# Median and SD from 80,000 draws of an independent sampler. The night's three are good to about 0.5 SD.
REFERENCE = {
    ("day_rate", ""): (5.38, 0.80),
    ("day_level", ""): (0.163, 0.076),
    ("day_power", ""): (1.26, 0.39),
    ("night_rate", ""): (3.9, 1.7),
    ("night_level", ""): (-0.71, 0.22),
    ("night_power", ""): (2.1, 1.4),
    ("diffusion_var", ""): (6.88, 0.69),
    ("loading", "dbp"): (0.983, 0.032),
    ("loading", "hr"): (0.304, 0.037),
    ("noise_var", "sbp"): (0.224, 0.020),
    ("noise_var", "dbp"): (0.247, 0.021),
    ("noise_var", "hr"): (0.924, 0.040),
}
DATA = OUTSIDE / "data" / "warwick"


def read_workbook(folder: Path) -> Any:
    return lsdem.read(
        folder / "Blood_Pressure_Sleep_Info.xlsx",
        subjects=folder / "Participant_Information.csv",
        id="ID",
        time=["Day_Date", "Time"],
        time_unit="12h",
        indicators=["Systolic", "Diastolic", "HR"],
        missing=[0],
    )


def against_reference(fit: lsdem.Fit) -> dict[str, float]:
    rows = []
    for k, label in enumerate(fit.labels.itertuples(index=False)):
        median, sd = REFERENCE[label.parameter, label[1]]
        draws = fit.draws[..., k]
        error = float(az.mcse(draws, method="median").item())
        allowed = (0.5 if label.parameter.startswith("night") else 0.3) * sd + 3 * error
        found = float(pd.Series(draws.ravel()).median())
        rows.append(
            (label.parameter, label[1], found, median, (found - median) / sd, abs(found - median) <= allowed)
        )
    table = pd.DataFrame(rows, columns=["parameter", "index", "median", "reference", "sds_apart", "agrees"])
    print(table.round(3).to_string(index=False))
    return {"largest_sds_apart": table["sds_apart"].abs().max(), "agree": table["agrees"].sum()}


def against_recorded_sleep(fit: lsdem.Fit) -> dict[str, float]:
    """Recorded sleep runs from the first row marked asleep to the next one marked awake."""
    rows = fit.panel.select(["Wake_Sleep"])
    frame = pd.DataFrame(
        {
            "id": [rows.ids[subject] for subject in rows.subject],
            "time": rows.data_time(rows.subject, rows.time),
            "change": rows.columns["Wake_Sleep"].groupby(rows.subject).diff(),
        }
    )
    metrics = {}
    for name, change in (("night_start", -1), ("night_end", 1)):
        both = (
            frame[frame["change"] == change].drop_duplicates("id", keep=False).merge(fit.windows(), on="id")
        )
        both["hours"] = (both[name] - both["time"]).dt.total_seconds() / 3600
        both = both.loc[both["hours"].abs().groupby(both["id"]).idxmin()]
        metrics |= {
            f"{name}_subjects": len(both),
            f"{name}_mean_hours_late": both["hours"].mean(),
            f"{name}_median_hours_off": both["hours"].abs().median(),
            f"{name}_inside_90": both["time"].between(both[f"{name}_q5"], both[f"{name}_q95"]).mean(),
        }
    return metrics


def with_random_levels(model: lsdem.Model) -> lsdem.Model:
    levels = ["day_level", "night_level"]
    formulas = dict.fromkeys(levels, "Sex + scale(Age) + scale(BMI)")
    return lsdem.Model(model.dynamics, random=levels, formulas=formulas)


def cost(model: lsdem.Model, data: Any, arguments: argparse.Namespace) -> dict[str, float]:
    keys = {key: getattr(arguments, key) for key in ("method", "device", "seed")}
    plain, random = (
        convergence(lsdem.fit(each, data, draws=[1, 300], **keys))["milliseconds_per_iteration"]
        for each in (model, with_random_levels(model))
    )
    return {"default_milliseconds": plain, "random_milliseconds": random, "ratio": random / plain}


def run(study: str, arguments: argparse.Namespace) -> dict[str, float]:
    data, model = read_workbook(arguments.data), lsdem.Model(lsdem.DualOU(daytime="Wake_Sleep"))
    settings: dict[str, Any] = {}
    if study == "cost":
        return cost(model, data, arguments)
    if study == "raw":
        settings = {"step": "5min", "resolutions": 4, "warmup": 400, "draws": 800}
    elif study == "reference":
        data = lsdem.read(arguments.data / "clean.csv", id="id", time="time", indicators=["sbp", "dbp", "hr"])
        fixed = {"intercept": 0, "initial_mean": 0, "initial_var": 1}
        model = lsdem.Model(lsdem.DualOU(daytime="wake"), prior_set="paper", fixed=fixed)
        settings = {"scheme": "euler", "step": 5 / 720, "resolutions": 1, "draws": 3000}
    elif study == "random":
        model = with_random_levels(model)
    elif study == "nights":
        model, settings = lsdem.Model(lsdem.DualOU(daytime="estimated")), {"resolutions": 1, "draws": 1000}
    settings |= {"method": arguments.method, "device": arguments.device, "seed": arguments.seed}
    fit = lsdem.fit(model, data, out=arguments.out / study, overwrite=True, **settings)
    print(fit.summary().round(3).to_string(index=False))
    compare = {"reference": against_reference, "nights": against_recorded_sleep}.get(study)
    return convergence(fit) | (compare(fit) if compare else {})


def main() -> None:
    parser = argument_parser(__doc__, "warwick")
    parser.add_argument(
        "study", nargs="?", default="raw", choices=["raw", "reference", "default", "random", "cost", "nights"]
    )
    parser.add_argument("--data", type=Path, default=DATA, help="the folder that holds the workbook")
    parser.add_argument("--method", default="auto", choices=["auto", "paper"])
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        parser.error(f"The Warwick data are not in {arguments.data}. Download them and pass --data FOLDER.")
    log_hparams(arguments, run(arguments.study, arguments))


if __name__ == "__main__":
    main()
