"""A full or failing disk ends any command with status 1, and in Python is an InputError."""

import errno
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchlsdem as lsdem
from tests.support.small import small_fit, small_table
from torchlsdem.cli.app import main

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
STUDY = """
data = { file = "readings/a.csv", id = "id", time = "time", indicators = ["y"] }
model = { dynamics = "ou" }
sampler = { warmup = 3, draws = 4, chains = 2, resolutions = 1, compile = false, device = "cpu" }
"""
FIT = "fit study.toml --out new --no-report"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return small_fit(out=tmp_path_factory.mktemp("finished")).folder


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("readings").mkdir()
    small_table().to_csv("readings/a.csv", index=False)
    small_table().to_csv("readings/b.csv", index=False)
    Path("study.toml").write_text(STUDY)


def fail_at(monkeypatch, part, number):
    """Stands in for a disk on which whatever has `part` in its name can be neither opened nor made."""

    def guarded(function):
        def call(path, *arguments, **keys):
            if isinstance(path, str | Path) and part in Path(path).name:
                raise OSError(number, os.strerror(number), str(path))
            return function(path, *arguments, **keys)

        return call

    for name, function in {"io.open": io.open, "builtins.open": open, "os.mkdir": os.mkdir}.items():
        monkeypatch.setattr(name, guarded(function))


def status_of(command):
    with pytest.raises(SystemExit) as stopped:
        main(command.split())
    return stopped.value.code


@pytest.mark.parametrize(
    "command, part, number",
    [
        (FIT, "new", errno.ENOSPC),
        (FIT, "run.json", errno.EFBIG),
        (FIT, "tfevents", errno.ENOSPC),
        (FIT, "checkpoint.pt", errno.EIO),
        (FIT, "subjects.csv", errno.ENOSPC),
        ("fit study.toml --out saved --resume", "checkpoint.pt", errno.EIO),
        ("demo --out new", "new", errno.ENOSPC),
        ("report saved", "summary.csv", errno.ENOSPC),
        ("report saved", "run.json", errno.EIO),
        ("compare saved saved", "records.npz", errno.EIO),
        ("simulate saved --out cohort.csv", "cohort.csv", errno.ENOSPC),
        ("inspect study.toml", "study.toml", errno.EIO),
        ("inspect study.toml", "a.csv", errno.EIO),
        ("init readings", "b.csv", errno.EIO),
    ],
)
def test_status_1_with_the_systems_reason(study, finished, monkeypatch, capsys, command, part, number):
    shutil.copytree(finished, "saved")
    fail_at(monkeypatch, part, number)
    assert status_of(command) == 1
    message = capsys.readouterr().err
    assert os.strerror(number) in message and part.removeprefix("tfevents") in message


def test_a_folder_that_is_not_ours_is_still_a_mistake(study, monkeypatch):
    fail_at(monkeypatch, "new", errno.EACCES)
    assert status_of(FIT) == 2


def test_python_gets_an_input_error_or_for_an_extra_table_a_warning(tmp_path, monkeypatch):
    fail_at(monkeypatch, "subjects.csv", errno.ENOSPC)
    with pytest.warns(lsdem.InputWarning, match="subjects.csv could not be written"):
        small_fit(out=tmp_path / "one")
    fail_at(monkeypatch, "checkpoint.pt", errno.ENOSPC)
    with pytest.raises(lsdem.InputError, match="checkpoint.pt"):
        small_fit(out=tmp_path / "two")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("command", ["init readings/a.csv", "--version"])
@pytest.mark.parametrize("log_too", [False, True])
def test_a_full_standard_output(study, command, log_too):
    plain = {"PATH": os.environ["PATH"], "PYTHONPATH": str(Path(lsdem.__file__).parents[1])}
    with open("/dev/full", "w") as full:
        log = full if log_too else subprocess.PIPE
        arguments = [sys.executable, "-m", "torchlsdem", *command.split()]
        done = subprocess.run(arguments, stdout=full, stderr=log, env=plain, text=True, check=False)
    assert done.returncode == 1
    assert log_too or done.stderr.endswith("Error: Could not write the output (No space left on device).\n")
