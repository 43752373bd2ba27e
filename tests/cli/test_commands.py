import os
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest
import torch

import torchlsdem as lsdem
from torchlsdem.cli.app import main
from torchlsdem.cli.study import KEYS

STUDY = """
[data]
file = "readings.csv"
id = "id"
time = "time"
indicators = ["y"]

[model]
dynamics = "ou"

[sampler]
step = 0.5
resolutions = 1
chains = 2
warmup = 10
draws = 1000
compile = false
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with a study and its data, and gives its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    walk = np.random.default_rng(0).normal(size=(4, 8)).cumsum(1)
    frame = pd.DataFrame({"id": np.repeat(list("abcd"), 8), "time": np.tile(range(8), 4), "y": walk.ravel()})
    frame.to_csv("readings.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)

    def run(command):
        with pytest.raises(SystemExit) as stopped:
            main(command.split())
        return stopped.value.code, *capsys.readouterr()

    return run


def test_help_offers_every_sampler_key_without_importing_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torchlsdem", "fit", "--help"]
    plain = {"PATH": os.environ["PATH"], "COLUMNS": "120"}
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=plain)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert "torch" not in imported
    assert [key for key in KEYS["sampler"] if f"--{key.replace('_', '-')} " not in done.stdout] == []


def test_every_exported_name_resolves():
    assert [name for name in lsdem.__all__ if not hasattr(lsdem, name)] == []


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.toml --out run", "absent.toml"),
        ("fit study.toml --out run --data absent.csv", "absent.csv"),
        ("fit study.toml --out run --draws many", "`draws` is 'many'"),
        ("fit study.toml --out run --cross_probability 2", "`cross_probability` is 2"),
        ("inspect readings.csv", "torchlsdem init"),
        ("init absent.csv", "absent.csv"),
    ],
)
def test_a_mistake_is_one_message_and_status_2(run, command, message):
    status, out, err = run(command)
    assert (status, out) == (2, "")
    assert err.startswith("Error: ")
    assert message in err
    assert not os.path.exists("run")


def test_inspect_reads_what_init_prints_and_warns_in_plain_lines(run, tmp_path):
    status, study, _ = run("init readings.csv")
    assert status == 0
    (tmp_path / "guessed.toml").write_text(study)
    with open("readings.csv", "a") as file:
        file.write("nobody,0,\n")
    status, out, err = run("inspect guessed.toml")
    assert status == 0
    assert "32" in out
    assert "nobody" in err
    assert all(line.startswith("Warning: ") for line in err.splitlines())


def test_fit_gives_the_draws_of_the_python_spelling_and_guards_its_folder(run):
    status, out, _ = run("fit study.toml --out run --draws 12 --seed 5 --no-report")
    assert status == 0
    assert "diffusion_var" in out
    data = lsdem.read("readings.csv", id="id", time="time", indicators=["y"])
    keys = {
        "step": 0.5,
        "resolutions": 1,
        "chains": 2,
        "warmup": 10,
        "draws": 12,
        "compile": False,
        "seed": 5,
    }
    expected = lsdem.fit(lsdem.Model("ou"), data, progress=False, **keys).summary()
    np.testing.assert_allclose(pd.read_csv("run/summary.csv")["mean"], expected["mean"], rtol=1e-5)

    status, _, err = run("fit study.toml --out run --draws 12 --seed 5 --no-report")
    assert status == 2
    assert "--overwrite" in err
    assert run("fit study.toml --out run --draws 12 --seed 5 --resume --no-report")[:2] == (0, out)


def test_fit_states_the_step_bias_that_is_left(run):
    status, _, err = run(
        "fit study.toml --out run --warmup 2 --draws 8 --resolutions 2 --scheme euler --no-report"
    )
    bias = lsdem.load("run").run["step_bias"]
    assert status == 0 and f"remaining bias is {abs(bias['bias_in_sd']):.2f} posterior SD" in err


def test_running_out_of_memory_is_one_message_and_status_1(run, monkeypatch):
    monkeypatch.setattr(lsdem, "fit", lambda *_, **__: torch.empty(2**60, dtype=torch.uint8))
    status, _, err = run("fit study.toml --out run")
    assert status == 1 and err.startswith("Error: The memory ran out")


def test_a_redirected_study_is_utf8_under_any_code_page(run, tmp_path, monkeypatch):
    pd.read_csv("readings.csv").rename(columns={"y": "血圧"}).to_csv("readings.csv", index=False)
    with open("guessed.toml", "w", encoding="cp1252") as file, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file)
        assert run("init readings.csv")[0] == 0
    assert tomllib.loads((tmp_path / "guessed.toml").read_text("utf-8"))["data"]["indicators"] == ["血圧"]


def test_the_demo_prints_truth_beside_estimate(run):
    status, out, _ = run("demo --out run")
    assert status == 0
    row = next(line for line in out.splitlines() if line.startswith("loading[hr]"))
    truth, mean, sd = map(float, row.split()[1:4])
    assert truth == 0.43
    assert abs(mean - truth) < 4 * sd < 0.2
    assert os.path.exists("run/summary.csv")


@pytest.mark.parametrize(
    ("command", "advice"), [("init a.csv", "fewer files"), ("compare a b", "--particles")]
)
def test_advice_on_memory_fits_the_command(run, monkeypatch, command, advice):
    for name in ("guess.study_text", "saved.open_runs"):
        monkeypatch.setattr(f"torchlsdem.cli.{name}", lambda *_: bytearray(2**60))
    status, _, err = run(command)
    assert status == 1 and advice in err and "--resume" not in err


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("random = " + "[" * 3000 + "]" * 3000, "more than 20 deep"),
        ("random = " + "[" * 30 + "]" * 30, "more than 20 deep"),
        ("a." * 200_000 + "b = 1", "more than 20 deep"),
        ('formulas = { level = "' + "*".join(f"I(t + {n})" for n in range(24)) + '" }', "too many terms"),
        ('formulas = { level = "(t + I(t * t) + sin(t))**40" }', "too many terms"),
        ('formulas = { level = "' + "t + " * 6000 + '(" }', "cannot be read"),
        ("x" * 25_000 + " = 1", "Unknown [model] key"),
    ],
    ids=range(7),
)
def test_a_study_past_a_limit_is_refused_at_once_and_briefly(run, tmp_path, lines, message):
    data = '[data]\nfile = "readings.csv"\nid = "id"\ntime = "time"\nindicators = "y"\n'
    (tmp_path / "big.toml").write_text(f'{data}[model]\ndynamics = "ou"\n{lines}\n')
    status, _, err = run("inspect big.toml")
    assert status == 2 and message in err and len(err) < 2100
