"""The paper's case study as a training script: a configuration file, seeds, checkpoints and TensorBoard.

python -m experiments.examples.train_paper
python -m experiments.examples.train_paper --config mine.toml sampler.chains=256 'run.seeds=[7]'
torchrun --standalone --nproc-per-node 4 -m experiments.examples.train_paper cohort.subjects=17900
tensorboard --logdir runs/train_paper

train_paper.toml has the defaults, and the data are SIMULATED. Each seed's run is saved as it goes, in
OUT/seed-N. The same command continues runs that were stopped. OUT/results.csv has a row for each seed.
Exits with status 1 unless every fit has converged.
"""

import argparse
import json
import sys
import tomllib
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

import torchlsdem as lsdem
from experiments.examples import paper
from experiments.shared import cohort
from experiments.shared.common import convergence, log_hparams
from torchlsdem.engine.ranks import Shard
from torchlsdem.errors import unknown

DEFAULTS = Path(__file__).with_suffix(".toml")
Configuration = dict[str, dict[str, Any]]


def configuration(file: Path | None, overrides: list[str]) -> Configuration:
    """The defaults, under the file's keys, under those of the command. `fit` checks the sampler's."""
    found = tomllib.loads(DEFAULTS.read_text(encoding="utf-8"))
    layers = [tomllib.loads(file.read_text(encoding="utf-8"))] if file else []
    for override in overrides:
        name, has_value, value = override.partition("=")
        table, has_table, key = name.partition(".")
        if not (has_value and has_table):
            raise lsdem.InputError(f"Write {override!r} as TABLE.KEY=VALUE, such as sampler.chains=256.")
        with suppress(tomllib.TOMLDecodeError):  # Text needs no quotes.
            value = tomllib.loads(f"value = {value}")["value"]
        layers.append({table: {key: value}})
    for table, keys in (item for layer in layers for item in layer.items()):
        if table not in found or not isinstance(keys, dict):
            raise unknown("table", table, found)
        for key, value in keys.items() if table != "sampler" else ():
            if key not in found[table]:
                raise unknown(f"[{table}] key", key, found[table])
            if type(value) is not type(found[table][key]):
                raise lsdem.InputError(f"{table}.{key} is {value!r}, but must be like {found[table][key]!r}.")
        found[table] |= keys
    if "seed" in found["sampler"] or not found["run"]["seeds"]:
        raise lsdem.InputError("Give one or more seeds, as run.seeds.")
    return found


def fitted(config: Configuration, seed: int, folder: Path) -> lsdem.Fit:
    def read() -> Any:
        table = (
            config["cohort"]["file"] or cohort.simulate(config["cohort"]["subjects"], "dual", seed).readings
        )
        return paper.read(table)

    as_published = config["model"]["as_published"]
    keys = (paper.PUBLISHED_SAMPLER if as_published else {}) | config["sampler"]
    return lsdem.fit(
        paper.build_model(as_published), read, out=folder, resume=True, report=False, seed=seed, **keys
    )


def results(fit: lsdem.Fit) -> dict[str, float]:
    table = paper.recovery(fit)
    table.to_csv(fit.folder / "simulated_recovery.csv", index=False)
    recovered = {"covered": table["covered"].sum(), "median_sd_ratio": table["sd_ratio"].median()}
    return {"converged": fit.converged, **recovered, **convergence(fit)}


def train(config: Configuration) -> bool:
    out, rows = Path(config["run"]["out"]), []
    flat = {
        f"{table}.{key}": value
        for table in ("cohort", "model", "sampler")
        for key, value in config[table].items()
    }
    for seed in config["run"]["seeds"]:
        fit = fitted(config, seed, folder := out / f"seed-{seed}")
        if not Shard.join().leads:  # Nor may it fail, or torchrun would stop rank 0 before that has written.
            continue
        (folder / "configuration.json").write_text(json.dumps(config, indent=2))
        ran = {"device": fit.run["device"], "engine": fit.run["levels"][-1]["engine"]}
        log_hparams(
            argparse.Namespace(out=folder, seed=seed), metrics := results(fit), echo=False, **flat, **ran
        )
        rows.append({"seed": seed, **ran, **metrics})
        pd.DataFrame(rows).to_csv(out / "results.csv", index=False)
    if rows:
        print(
            "On simulated cohorts:",
            pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format),
            sep="\n",
        )
    return all(row["converged"] for row in rows)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--config", type=Path, help="a file with any of the keys of train_paper.toml")
    parser.add_argument("overrides", nargs="*", metavar="TABLE.KEY=VALUE")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", ".* holds no run to resume")
    try:
        config = configuration(given.config, given.overrides)
    except (lsdem.InputError, OSError, tomllib.TOMLDecodeError) as error:
        parser.error(str(error))
    try:
        return int(not train(config))
    except lsdem.InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    sys.exit(main())
