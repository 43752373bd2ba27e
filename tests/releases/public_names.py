"""Lists the names that one release added to another, from the two source trees.

    python tests/releases/public_names.py OLDER NEWER > tests/releases/release_N_names.txt

Each line is a kind and a name. Arguments (and so a study file's keys), members and flags come from importing
each tree, and columns and the keys of run.json from brief fits. Names that are only strings, such as a
family's, come from the words that its manual sets as code.
"""

import inspect
import re
import subprocess
import sys
from pathlib import Path

# These pages tell how the package is built and measured, and promise nothing.
INTERNAL_PAGES = {"architecture", "contributing", "performance", "validation"}


def of_the_library():
    import torchlsdem as lsdem

    def arguments(name, function):
        for argument in inspect.signature(function).parameters.values():
            if argument.name != "self" and argument.kind is not argument.VAR_KEYWORD:
                yield f"argument {name}:{argument.name}"

    for name in lsdem.__all__:
        yield f"export {name}"
        export = getattr(lsdem, name)
        if not inspect.isclass(export):
            yield from arguments(name, export) if callable(export) else ()
        elif not issubclass(export, Exception):
            yield from arguments(name, export) if export is not lsdem.Fit else ()
            own = [base for base in export.__mro__ if base.__module__.startswith("torchlsdem")]
            for member in {member for base in own for member in vars(base) if member[0] != "_"}:
                # A built-in only fills in the members of Dynamics, and adds its parameters.
                is_inherited = issubclass(export, lsdem.Dynamics) and hasattr(lsdem.Dynamics, member)
                owner = "Dynamics" if is_inherited else name
                yield f"member {owner}.{member}"
                if export is lsdem.Fit and inspect.isfunction(method := getattr(export, member)):
                    yield from (line for line in arguments(f"Fit.{member}", method) if line[-4:] != ":fit")


def of_the_commands():
    import typer

    from torchlsdem.cli.app import app

    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        flags = [flag for option in command.params for flag in (*option.opts, *option.secondary_opts)]
        yield from (f"flag {name}:{flag}" for flag in flags if flag.startswith("-"))


def of_runs():
    """The keys of run.json and the columns of every table, for a linear and a nonlinear model."""
    import numpy as np
    import pandas as pd

    import torchlsdem as lsdem

    times = pd.DataFrame({"time": pd.date_range("2024-03-01 12:00", periods=12, freq="2h")})
    table = pd.DataFrame({"id": range(4)}).merge(times, how="cross")
    table["y"] = np.random.default_rng(0).normal(100, 10, len(table))
    data = lsdem.read(table, id="id", time="time", indicators=["y"])
    keys = {"chains": 8, "warmup": 2, "draws": 4, "resolutions": 2, "compile": False, "progress": False}
    given = {"forecast": {"horizon": "2h"}, "prior_sensitivity": {"progress": False, "resolutions": 1}}
    for dynamics in (lsdem.OU(), lsdem.DualOU("estimated")):
        fit = lsdem.fit(lsdem.Model(dynamics), data, **keys)
        run, level = fit.run, fit.run["levels"][-1]
        parts = {name: run[name] for name in ("settings", "model", "step_bias")}
        for name, part in ({"run": run, "levels": level} | parts).items():
            yield from (f"key {name}:{key}" for key in part or ())
        for name, method in inspect.getmembers(lsdem.Fit, inspect.isfunction):
            is_table = not name.startswith(("_", "plot_")) and name not in ("report", "drift", "draws_at")
            if is_table and isinstance(result := method(fit, **given.get(name, {})), pd.DataFrame):
                yield from (f"column {name}:{column}" for column in result)


def of_the_manual(tree):
    pages = [tree / "README.md", *(tree / "docs").glob("*.md")]
    for page in pages:
        if page.stem not in INTERNAL_PAGES:
            prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
            for code in re.findall(r"`([^`\n]+)`", prose):
                yield from (f"word {word}" for word in re.findall(r"[A-Za-z]\w+", code))


def names_in(tree):
    """Each tree is imported by a process of its own."""
    line = [sys.executable, __file__, str(tree)]
    return set(subprocess.run(line, capture_output=True, check=True, encoding="utf-8").stdout.splitlines())


if __name__ == "__main__":
    trees = [Path(argument).resolve() for argument in sys.argv[1:]]
    if len(trees) == 1:
        sys.path.insert(0, str(trees[0]))
        print(*of_the_library(), *of_the_commands(), *of_runs(), *of_the_manual(trees[0]), sep="\n")
    else:
        older, newer = map(names_in, trees)
        print(*sorted(newer - older), sep="\n")
