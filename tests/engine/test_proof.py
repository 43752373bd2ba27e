"""On a platform that has not been tried, a child process runs compiled loops before this one does."""

import multiprocessing
import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
import torch

from torchlsdem import InputWarning
from torchlsdem.engine.backends.cpu import proof, proof_loops, routines
from torchlsdem.engine.compiler.graph import DOUBLE
from torchlsdem.engine.kernels import Engine

CPU = torch.device("cpu")


@pytest.fixture
def children(monkeypatch):
    """Makes this platform an untried one, and lists the commands that are run."""
    commands, run = [], subprocess.run
    monkeypatch.setattr(platform, "machine", lambda: "untried")
    monkeypatch.setattr(routines, "_proof", cache(routines._proof.__wrapped__))
    monkeypatch.setattr(subprocess, "run", lambda given, **keys: commands.append(given) or run(given, **keys))
    return commands


def use_one_loop(monkeypatch, old="", new=""):
    """The quickest of the samples, with a part of its text replaced."""
    sample = proof_loops._sample(DOUBLE, 1)
    assert old in sample.job.text
    job = sample.job._replace(text=sample.job.text.replace(old, new, 1))
    monkeypatch.setattr(proof, "sample_loops", lambda: [sample._replace(job=job)])


def name_after_use():
    engine, x = Engine(CPU), torch.linspace(0, 1, 8).view(1, 1, 8)
    torch.testing.assert_close(engine.map(torch.sin)(x), x.sin())
    return engine.name


def test_one_child_serves_all_threads_and_later_fits(children):
    with ThreadPoolExecutor(3) as pool:
        names = [each.result() for each in [pool.submit(name_after_use) for _ in range(3)]]
    assert [*names, name_after_use()] == ["vector"] * 4 and len(children) == 1


def test_no_child_starts_on_the_tried_platform_or_for_plain_torch(children, monkeypatch):
    Engine(CPU, compile=False)
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    assert Engine(CPU).name == "vector" and not children


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (
            "ret void",
            "%no = inttoptr i64 8 to ptr\nstore i8 0, ptr %no, align 1\nret void",
            "(crashed|violation)",
        ),
        ("fdiv contract", "fmul contract", "wrong numbers"),
        ("ret void", "nonsense", "failed"),
    ],
    ids=["crash", "wrong numbers", "error"],
)
def test_a_child_that_fails_leaves_this_process_to_plain_torch(old, new, said, children, monkeypatch):
    use_one_loop(monkeypatch, old, new)
    monkeypatch.setattr(routines, "Assembler", lambda *_: pytest.fail("A loop was written all the same."))
    for _ in range(2):
        with pytest.warns(InputWarning, match=f"another process.*{said}") as caught:
            assert name_after_use() == "torch"
        assert len(caught) == 1
    assert len(children) == 1


def test_a_child_that_never_ends_is_stopped(children, monkeypatch):
    use_one_loop(monkeypatch, "done:\nret void", "done:\nbr label %done")
    monkeypatch.setattr(proof, "SECONDS", 0.5)
    with pytest.warns(InputWarning, match="had not ended"):
        assert name_after_use() == "torch"


@pytest.mark.parametrize(("name", "value"), [("executable", "no-such-python"), ("frozen", True)])
def test_without_a_python_to_start_nothing_is_trusted(name, value, children, monkeypatch):
    monkeypatch.setattr(sys, name, value, raising=False)
    with pytest.warns(InputWarning, match="does not work here"):
        assert name_after_use() == "torch"


def test_the_child_needs_no_torch_or_numpy_and_may_print(children, monkeypatch, tmp_path):
    start_up = "import sys\nprint('Welcome', end='')\nsys.modules.update(torch=None, numpy=None)"
    (tmp_path / "sitecustomize.py").write_text(start_up)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    use_one_loop(monkeypatch)
    assert name_after_use() == "vector" and len(children) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere pools do not fork.")
def test_a_pools_worker_can_run_the_proof(children, monkeypatch):
    """Such a worker is a daemon, which multiprocessing forbids to have children."""
    use_one_loop(monkeypatch)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(routines.obstacle).get(60) is None
    use_one_loop(monkeypatch, "ret void", "nonsense")
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert "failed" in pool.apply_async(routines.obstacle).get(60)
