"""A wrong kernel or a failing driver is caught and told of, and the fit goes on by a way that works."""

import ctypes
import itertools
import json
import re

import numpy as np
import pytest
import torch

import torchlsdem as lsdem
from tests.engine.test_kernels import CPU, arguments_of, autoregression, normal
from tests.gpu.test_fused_kernels import on, with_sums
from tests.support.small import small_fit
from torchlsdem import InputWarning
from torchlsdem.engine.backends.cuda import driver, first_use, launches
from torchlsdem.engine.kernels import Engine
from torchlsdem.moves.move import metropolis

KERNELS = {
    "scan": (lambda engine: engine.scan(autoregression()), arguments_of(3, 11, 43)),
    "map": (lambda engine: engine.map(with_sums), arguments_of(3, 11, 43)[1:]),
}


def last(old, new):
    return lambda ptx: re.sub(rf"(?s)(.*){old}", lambda found: found[1] + new, ptx)


def without_the_last_thread(ptx):
    return re.sub(r"(ld\.param\.\w32\s+(%r\d+), \[run_param_0\];)", r"\1 add.s32 \2, \2, -1;", ptx)


WRONG = {
    "one operation": last(r"mul\.f64", "add.f64"),
    "the last thread left out": without_the_last_thread,
    "one index always 0": lambda ptx: re.sub(
        r"cvt\.u64\.u32\s+(%rd\d+), %r\d+", r"mov.b64 \1, 0", ptx, count=1
    ),
    "a store left out": last(r"st\.global\.\w64[^;]*;", ""),
}


def after(count, change, usual=lambda ptx: ptx):
    """Spoils the call after so many, and no other."""
    calls = itertools.count()
    return lambda given: change(given) if next(calls) == count else usual(given)


def assert_rescued(name, device, said):
    (make, arguments), engine = KERNELS[name], Engine(torch.device(device))
    kernel, expected = make(engine), on(CPU, make(Engine(CPU, False)), *arguments)
    with pytest.warns(InputWarning, match=said) as caught:
        found = [on(device, kernel, *arguments) for _ in range(3)]
    assert len(caught) == 1 and list(engine.describe()["kernels"].values()) == ["torch"]
    torch.testing.assert_close(found, [expected] * 3, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("loop", "said"), [(0, "values"), (1, "gradients")])
@pytest.mark.parametrize("fault", WRONG)
@pytest.mark.parametrize("name", KERNELS)
def test_a_wrong_kernel_is_caught_on_first_use(name, fault, loop, said, faults, device, monkeypatch):
    monkeypatch.setattr(launches, "AMPLE_THREADS", 400)
    faults["load"] = after(loop, WRONG[fault])
    assert_rescued(name, device, f"whose {said} on this GPU differ")


def test_without_that_check_it_would_pass(faults, device, monkeypatch):
    monkeypatch.setattr(first_use, "_compare", lambda *_: None)
    faults["load"], (make, arguments) = after(1, WRONG["one operation"]), KERNELS["scan"]
    found = on(device, make(engine := Engine(torch.device(device))), *arguments)
    assert engine.name == "cuda"
    with pytest.raises(AssertionError):
        torch.testing.assert_close(found, on(CPU, make(Engine(CPU, False)), *arguments))


@pytest.mark.parametrize("call", [0, 1, 2, 3], ids=["values", "gradient", "later values", "later gradient"])
def test_a_launch_that_fails(call, faults, device):
    faults["launch"] = after(call, lambda _: 701, lambda _: 0)
    assert_rescued("scan", device, "cuLaunchKernel: CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES")


@pytest.mark.parametrize("loop", [0, 1])
def test_ptx_that_the_driver_refuses(loop, faults, device):
    faults["load"] = after(loop, lambda _: 218)
    assert_rescued("map", device, "CUDA_ERROR_INVALID_PTX ptxas fatal")


def test_a_full_memory_is_tried_once_more_and_is_no_cause_to_fall_back(faults, device):
    (make, arguments), engine = KERNELS["scan"], Engine(torch.device(device))
    faults["launch"] = after(0, lambda _: 2, lambda _: 0)
    on(device, kernel := make(engine), *arguments)
    faults["launch"] = lambda _: 2
    with pytest.raises(torch.OutOfMemoryError):
        on(device, kernel, *arguments)
    assert engine.name == "cuda"


def test_a_decision_that_rounding_turns_is_no_alarm(device):
    """The uniform is the probability itself, so the two sides often differ in what they decide."""

    engine, x = Engine(torch.device(device)), normal(2, 40, 6).float()
    found = engine.map(lambda x, u: torch.where(metropolis(-x.exp(), u)[0], x, x + 1))
    moved = found(x.to(device), (-x.exp()).exp().to(device)).cpu() != x
    assert engine.name == "cuda" and 0 < moved.sum() < moved.numel()


def record_of(folder):
    return json.loads((folder / "run.json").read_text(encoding="utf-8"))


def fit_with_warnings(device, **keys):
    with pytest.warns(InputWarning) as caught:
        fit = small_fit(**{"compile": True, "device": device} | keys)
    assert np.isfinite(fit.draws).all()
    return fit, [str(each.message) for each in caught if "converged" not in str(each.message)]


def test_the_record_names_the_one_kernel_that_was_wrong(faults, device, tmp_path):
    faults["load"] = after(4, lambda ptx: re.sub(r"st\.global\.[^;]*;", "", ptx))
    _, (said,) = fit_with_warnings(device, out=tmp_path)
    (level,) = record_of(tmp_path)["levels"]
    ran = list(level["kernels"].values())
    assert "differ from plain torch" in said and level["fallbacks"][0] in said
    assert level["engine"] == "torch" and ran.count("torch") == 1 and ran.count("cuda") > 5


def test_without_a_driver_all_runs_as_plain_torch(gpu, device, monkeypatch):
    monkeypatch.setattr(driver, "load_library", lambda: ctypes.CDLL("no-such-library"))
    fit, (said,) = fit_with_warnings(device)
    assert "driver cannot be used" in said and set(fit.run["levels"][0]["kernels"].values()) == {"torch"}


@pytest.mark.parametrize("is_saved", [False, True])
def test_a_kernel_that_strays_loses_the_gpu_and_the_fit_starts_on_the_cpu(is_saved, faults, device, tmp_path):
    faults["load"] = after(2, lambda ptx: re.sub(r"(st\.global\.\S+\s+\[%rd\d+)", r"\1+40960000", ptx))
    fit, (said,) = fit_with_warnings(device, out=tmp_path if is_saved else None)
    assert "illegal memory access" in said and "from the start" in said and said in fit.warnings
    assert (fit.run["device"], fit.run["levels"][0]["engine"]) == ("cpu", "vector")
    np.testing.assert_array_equal(fit.draws, fit_with_warnings("cpu")[0].draws)


def test_a_gpu_that_is_lost_later_leaves_the_cpu_to_go_on_from_the_checkpoint(gpu, device, tmp_path):
    class Breaking(lsdem.Monitor):
        def update(self, batch):
            gpu.is_lost = True

    first, _ = fit_with_warnings(device, out=tmp_path, draws=4)
    fit, (said,) = fit_with_warnings(device, out=tmp_path, draws=60, resume=True, monitors=[Breaking()])
    assert "from its last checkpoint" in said and fit.draws.shape[1] == 60
    np.testing.assert_array_equal(fit.draws[:, :4], first.draws)
    assert record_of(tmp_path)["device"] == "cpu"
