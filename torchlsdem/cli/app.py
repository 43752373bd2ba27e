"""The commands. Each imports what it needs when it runs, so that `--help` does not wait for torch."""

import errno
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import torchlsdem
from torchlsdem.cli.options import sampler_overrides, with_sampler_options
from torchlsdem.errors import InputError, InputWarning

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "token_normalize_func": lambda option: option.replace("_", "-"),
    },
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file, as `init` prints.")]
DataFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Read this table in place of the study's own.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the run that DIR holds.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"torchlsdem {torchlsdem.__version__}")
        raise typer.Exit


@app.callback()
def program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Exact Bayesian inference for latent stochastic differential equations. Start with `demo`."""


@app.command()
def demo(
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the run in this folder.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a small cohort, fit it, and print the truth beside the estimates."""
    from torchlsdem.cli.demo import run_demo

    print(run_demo(out, overwrite))


@app.command()
def init(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A table with a row per reading.")],
) -> None:
    """Print a commented study file, guessed from a table's columns."""
    from torchlsdem.cli.guess import study_text

    print(study_text(data).rstrip("\n"))


@app.command()
def inspect(study: StudyFile, data: DataFile = None) -> None:
    """Print what a study reads, keeps and drops, and the grid and memory it needs. Samples nothing."""
    from torchlsdem.cli.describe import describe
    from torchlsdem.cli.study import Study
    from torchlsdem.model.problem import Problem
    from torchlsdem.sampling.settings import Settings

    loaded = Study.load(study, data)
    settings = Settings(**loaded.sampler_keys({}))
    print(describe(Problem(loaded.model(), loaded.panel()), settings).rstrip("\n"))


@app.command()
@with_sampler_options
def fit(
    study: StudyFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the run.")],
    data: DataFile = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue or extend the run in DIR.")] = False,
    overwrite: Overwrite = False,
    **options: str | None,
) -> None:
    """Fit a study's model to its data, save the run, and print the estimates."""
    from torchlsdem.cli.study import Study
    from torchlsdem.cli.tables import estimates_text

    loaded = Study.load(study, data)
    keys = loaded.sampler_keys(sampler_overrides(options))
    result = torchlsdem.fit(
        loaded.model(), loaded.panel(), out=out, resume=resume, overwrite=overwrite, **keys
    )
    if os.environ.get("RANK", "0") == "0":  # under torchrun, one process speaks for all
        print(estimates_text(result.summary()))
        print(f"The run is saved in {out}.", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: with status 2 for a user's mistake, and 1 for a failing disk or the like."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", InputWarning)
        if not sys.warnoptions:
            warnings.simplefilter("ignore", FutureWarning)  # libraries' notices to programmers
        try:
            app(arguments, prog_name="torchlsdem")
        except (InputError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            is_fault = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO)
            sys.exit(1 if is_fault else 2)
