"""Compiling is shown, and can be stopped."""

import pytest
import torch

import torchlsdem as lsdem
from tests.support.problems import five_states
from tests.support.sampling import started
from torchlsdem.adaptation.chains import Interrupted


@pytest.mark.parametrize("terminal", ["0", "1"])
@pytest.mark.filterwarnings("ignore")
def test_the_progress_says_that_it_is_compiling(terminal, capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", terminal)
    monkeypatch.setattr("torchlsdem.runs.progress._QUIET_SECONDS", 0.0)
    lsdem.fit(*five_states({}), warmup=2, draws=2, chains=2, device="cpu")
    printed = capsys.readouterr().err
    assert "Compiling the model" in printed and "s so far" in printed


def test_a_stop_between_two_kernels_leaves_no_trace():
    whole, stopped = (started(five_states({}), compile=True) for _ in range(2))
    asked = []
    for sampler in (whole, stopped):
        sampler.plan(10, 1)
    with pytest.raises(Interrupted):
        stopped.warm(0, lambda: asked.append(1) or len(asked) > 2)
    for sampler in (whole, stopped):
        sampler.warm(0)
    assert torch.equal(whole.draw(), stopped.draw()) and stopped.engine.name == whole.engine.name != "torch"
