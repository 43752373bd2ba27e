"""Another checkout of torchlsdem to time the present code against, and the tables that compare the two."""

import compileall
import json
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

import torchlsdem as lsdem
from experiments.shared.isolation import ProcessFailed, run_python

COMPARED = ["seconds", "sampler_s", "iterations", "ms_per_iteration", "converged", "resolution", "draws"]

# An editable install supplies the modules that a checkout lacks, so every module's file is looked at.
_IDENTIFY = """
import json, pathlib, sys, torchlsdem.__main__
modules = [module for name, module in sys.modules.items() if name.split(".")[0] == "torchlsdem"]
files = [module.__file__ for module in modules if module.__file__]
pathlib.Path(sys.argv[1]).write_text(json.dumps([files, torchlsdem.__version__]))
"""


def prepare(checkout: Path) -> str:
    """Return the checkout's version. Raises ValueError unless a process that is given it imports it."""
    package = checkout.resolve() / "torchlsdem"
    if not (package / "__init__.py").is_file():
        raise ValueError(f"{checkout} holds no torchlsdem package: there is no {package / '__init__.py'}")
    with tempfile.TemporaryDirectory() as scratch:
        answer = Path(scratch, "answer.json")
        try:
            run_python(["-c", _IDENTIFY, answer], Path(scratch, "import.log"), checkout=checkout)
        except ProcessFailed as error:
            raise ValueError(f"{package} cannot be imported. {error}") from None
        files, version = json.loads(answer.read_text())
    if foreign := [file for file in files if not Path(file).is_relative_to(package)]:
        raise ValueError(f"a process imports {foreign[0]}, which is not in {package}")
    # A checkout that was just unpacked has no bytecode, and its first fit would be charged for making it.
    for folder in (package, Path(lsdem.__file__).parent):
        compileall.compile_dir(folder, quiet=2)
    return version


def effort(run: Path) -> dict[str, Any]:
    """What a saved run took. Only its run.json is read, so the present code need not open its format."""
    record = json.loads((run / "run.json").read_text())
    levels, last = record["levels"], record["levels"][-1]

    def total(*keys: str) -> float:
        return sum(level.get(key, float("nan")) for level in levels for key in keys)

    return {
        "sampler_s": total("warmup_seconds", "sampling_seconds"),
        "iterations": total("warmup", "draws"),
        "ms_per_iteration": 1e3 * last.get("sampling_seconds", float("nan")) / last["draws"],
        "converged": record["converged"],
        "resolution": len(levels),
        "draws": last["draws"],
    }


def side_by_side(table: pd.DataFrame) -> pd.DataFrame:
    """The suite's ratio of seconds, and each of its compared columns beside the baseline's."""
    columns = {("ratio", ""): "ratio"}
    for name in COMPARED:
        columns |= {(name, "present"): name, (name, "baseline"): f"baseline_{name}"}
    return table.reindex(columns=list(columns.values())).set_axis(pd.MultiIndex.from_tuples(columns), axis=1)


def by_case(table: pd.DataFrame) -> pd.DataFrame:
    """Each case's seconds, summed over the seeds at which both fits ended, and the ratio of those sums."""
    cases = table[["seconds", "baseline_seconds"]].dropna().groupby("case", sort=False)
    sums = cases.sum()
    return sums.assign(ratio=sums["seconds"] / sums["baseline_seconds"], seeds=cases.size())
