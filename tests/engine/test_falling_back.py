"""Where loops cannot be compiled, a fit goes on as plain torch, says so once, and records it."""

import errno
import importlib.metadata
import itertools
import json
import subprocess
import sys
import warnings
from collections import OrderedDict

import llvmlite.binding as llvm
import numpy as np
import pytest
import torch

from tests.engine.test_kernels import CPU, arguments_of, autoregression, normal, values_and_gradients
from tests.support.problems import CASES, problem_of
from tests.support.sampling import run, started
from tests.support.small import small_fit
from torchlsdem import InputWarning
from torchlsdem.adaptation.chains import Findings
from torchlsdem.diagnostics.arviz_versions import IS_OLD, arviz
from torchlsdem.engine.backends.cpu import routines
from torchlsdem.engine.backends.llvm import disk
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.recurrence import Total
from torchlsdem.engine.replay import Replayed
from torchlsdem.paths.guided import GuidedSurrogate, can_be_guided
from torchlsdem.runs import launch
from torchlsdem.sampling.snapshots import restored, snapshot


@pytest.fixture(autouse=True)
def nothing_compiled(monkeypatch):
    monkeypatch.setattr(routines, "_compiled", OrderedDict())
    monkeypatch.setenv(disk.VARIABLE, "off")


def break_llvm(monkeypatch, after=0):
    """That many loops are still compiled. The rest fail, each in other words."""
    count, parse = itertools.count(), llvm.parse_assembly

    def failing(text):
        if "@run" in text and (number := next(count)) >= after:
            raise RuntimeError(f"LLVM gave up on loop {number}\nwith details")
        return parse(text)

    monkeypatch.setattr(llvm, "parse_assembly", failing)


def remove_llvmlite(monkeypatch):
    def version(name):
        return importlib.metadata.version("no-such-package" if name == "llvmlite" else name)

    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    monkeypatch.setattr(launch, "version", version)
    if IS_OLD:  # No Numba would have loaded without it.
        monkeypatch.setattr(arviz.Numba, "numba_flag", False)


def refuse_executable_memory(monkeypatch):
    def refuse():
        raise OSError(errno.EACCES, "cannot allocate executable memory")

    monkeypatch.setattr(llvm, "check_jit_execution", refuse)


@pytest.mark.parametrize(
    ("harm", "named"),
    [
        (remove_llvmlite, "llvmlite"),
        (refuse_executable_memory, "executable memory"),
        (break_llvm, "gave up on loop 0"),
        (lambda monkeypatch: break_llvm(monkeypatch, after=5), "gave up on loop 5"),
    ],
)
def test_a_fit_ends_with_one_warning_and_a_true_record(harm, named, monkeypatch, tmp_path):
    harm(monkeypatch)
    with pytest.warns(InputWarning) as caught:
        fit = small_fit(compile=True, out=tmp_path / "run")
    (said,) = (str(each.message) for each in caught if "plain torch" in str(each.message))
    record = json.loads((tmp_path / "run" / "run.json").read_text(encoding="utf-8"))
    assert named in said
    assert [(level["engine"], level["compiled"]) for level in record["levels"]] == [("torch", False)]
    assert np.isfinite(fit.draws).all()


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
def test_without_llvmlite_the_draws_are_those_of_plain_torch(monkeypatch):
    remove_llvmlite(monkeypatch)
    np.testing.assert_array_equal(small_fit(compile=True).draws, small_fit(compile=False).draws)


def mixed(a, x, unused):
    return {"flag": x > 0, "single": (a * x).float(), "same": x, "constant": torch.ones_like(x)}


KERNELS = {
    "scan": (lambda engine: engine.scan(autoregression()), arguments_of(3, 11, 32)),
    "reverse scan": (lambda engine: engine.scan(autoregression(True, False)), arguments_of(2, 6, 5)),
    "total": (lambda engine: engine.map(lambda a, x: Total(a.exp() * x)), arguments_of(2, 3, 8)[1::2]),
    "mixed": (
        lambda engine: engine.map(mixed),
        [normal(2, 1, 1), normal(2, 3, 8, seed=1), normal(1, 1, 8, seed=2)],
    ),
}


@pytest.mark.parametrize("loops", [0, 1], ids=["values", "gradient"])
@pytest.mark.parametrize("name", KERNELS)
def test_values_and_gradients_are_right_whichever_loop_fails(name, loops, monkeypatch):
    (make, arguments), engine = KERNELS[name], Engine(CPU)
    kernel, expected = make(engine), values_and_gradients(make(Engine(CPU, False)), *arguments)
    break_llvm(monkeypatch, loops)
    with pytest.warns(InputWarning, match=f"gave up on loop {loops}") as caught:
        found = [values_and_gradients(kernel, *arguments) for _ in range(2)]
    assert len(caught) == 1 and engine.name == "torch"
    torch.testing.assert_close(found, [expected] * 2)


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
@pytest.mark.parametrize(("case", "loops"), [("student", 0), ("nights", 2)])
def test_a_failure_within_a_replayed_move_changes_no_draw(case, loops):
    """The sampler has chosen to replay by the time that its moves' own loops fail."""

    def draws(most_replayed):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("torchlsdem.engine.backends.cpu.vector.MOST_REPLAYED", most_replayed)
            sampler = started(problem_of(case), step=CASES[case].step, compile=True)
            assert sampler.engine.name == "vector"
            patch.setattr(routines, "_compiled", OrderedDict())
            break_llvm(patch, loops)
            found = run(sampler, 4, 3)
        assert sampler.engine.name == "torch"
        return found

    np.testing.assert_array_equal(replayed := draws(10**9), draws(0))
    assert (replayed.std(0) > 0).any()


def test_a_quiet_engine_falls_back_in_silence(monkeypatch):
    remove_llvmlite(monkeypatch)
    with warnings.catch_warnings(action="error"):
        engine, x = Engine(CPU, quiet=True), normal(1, 2, 8)
        assert torch.equal(engine.map(torch.exp)(x), x.exp()) and engine.name == "torch"


HARDENED = """
import ctypes, sys
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE: this process may make no memory executable.
    sys.exit(77)
import torch
from torchlsdem.engine.kernels import Engine
engine = Engine(torch.device("cpu"))
print(float(engine.map(torch.exp)(torch.zeros(1, 1, 1))), engine.name)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Linux's own way to refuse")
def test_a_system_that_really_refuses_executable_memory():
    done = subprocess.run([sys.executable, "-c", HARDENED], capture_output=True, text=True, check=False)
    if done.returncode == 77:
        pytest.skip("This kernel is older than 6.3.")
    assert done.stdout.split() == ["1.0", "torch"] and "executable memory" in done.stderr


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
def test_another_kernels_falling_back_leaves_the_method_and_the_replay_as_they_are():
    def draws(falls_back):
        sampler = started(problem_of("student"), step=CASES["student"].step, compile=True)
        if falls_back:
            sampler.engine.map(lambda x: torch.from_numpy(x.numpy()))(torch.zeros(1, 1, 1))
            assert sampler.engine.name == "torch"
        assert can_be_guided(sampler.target.node_model)
        sampler.begin(sampler.chains._replace(findings=Findings(True, 1, guided=True)))
        assert sampler.current_sweep.moves["whitened"].kind is GuidedSurrogate
        assert all(isinstance(call, Replayed) for call in sampler.current_sweep.calls.values())
        return run(sampler, 4, 3)

    np.testing.assert_array_equal(draws(True), draws(False))


def test_a_guided_run_that_resumes_as_plain_torch_is_no_longer_guided():
    looped, plain = (started(problem_of("student"), compile=compiles) for compiles in (True, False))
    looped.begin(looped.chains._replace(findings=Findings(True, 1, guided=True)))
    for sampler, is_guided in ((looped, True), (plain, False)):
        resumed = restored(sampler.target.node_model, sampler.settings, snapshot(looped))
        assert resumed.chains.findings.guided == is_guided
