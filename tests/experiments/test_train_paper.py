import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchlsdem as lsdem
from experiments.examples.train_paper import configuration

SHORT = ["sampler.warmup=3", "sampler.resolutions=1", "sampler.chains=2"]


def test_the_command_overrides_the_file_and_that_the_defaults(tmp_path):
    (file := tmp_path / "mine.toml").write_text("[sampler]\nchains = 8\nwarmup = 5")
    found = configuration(file, ["sampler.chains=256", "sampler.device=cuda:1", "run.seeds=[7]"])
    assert found["sampler"] == {"device": "cuda:1", "chains": 256, "warmup": 5}
    assert (found["run"]["seeds"], found["cohort"]["subjects"]) == ([7], 179)


@pytest.mark.parametrize(
    ("override", "said"),
    [
        ("chains=8", "TABLE.KEY"),
        ("cohort.subject=9", "Did you mean"),
        ("run.seeds=3", "like"),
        ("sampler.seed=3", "run.seeds"),
    ],
)
def test_a_wrong_key_is_refused(override, said):
    with pytest.raises(lsdem.InputError, match=said):
        configuration(None, [override])


@pytest.mark.skipif(sys.platform == "win32", reason="The launcher needs a loopback interface by name.")
def test_two_ranks_train_and_the_same_command_goes_on(tmp_path):
    def train(draws):
        launcher = [sys.executable, "-m", "experiments.shared.loopback", "--nproc-per-node=2"]
        given = [
            *SHORT,
            f"run.out={tmp_path}",
            "run.seeds=[4]",
            f"sampler.draws={draws}",
            "sampler.device=cpu",
        ]
        command = [*launcher, "-m", "experiments.examples.train_paper", *given]
        done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
        assert "On simulated cohorts" in done.stdout and done.returncode, done.stderr  # It has not converged.
        return lsdem.load(tmp_path / "seed-4")

    first, longer = train(4), train(7)
    np.testing.assert_array_equal(longer.draws[:, :4], first.draws)
    assert longer.run["levels"][0]["ranks"] == 2 and list((tmp_path / "seed-4" / "hparams").rglob("events*"))
    assert pd.read_csv(tmp_path / "results.csv")[["seed", "draws_per_chain"]].values.tolist() == [[4, 7]]
