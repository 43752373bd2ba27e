"""Fits in threads, in a pool of processes and in a notebook."""

import multiprocessing
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyro.distributions as dist
import pytest
import rich.console
import torch

import torchlsdem as lsdem
from tests.support.small import small_fit, small_table

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")


class Meeting(lsdem.OU):
    """Two fits with these dynamics are both half bound at one moment, and the first ends first."""

    both, first_done = threading.Barrier(2, timeout=60), threading.Event()

    def __init__(self, waits=False):
        super().__init__()
        self.waits = waits

    def prepare(self, scales):
        self.both.wait()
        assert not self.waits or self.first_done.wait(60)


def test_overlapping_fits_leave_the_process_as_it_was():
    def one(waits):
        try:
            return small_fit(lsdem.Model(Meeting(waits))).draws
        finally:
            Meeting.first_done.set()

    serial = small_fit().draws
    before = torch.get_rng_state(), list(warnings.filters), warnings._showwarnmsg_impl
    with ThreadPoolExecutor(2) as pool:
        for draws in pool.map(one, [False, True]):
            np.testing.assert_array_equal(draws, serial)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (warnings.filters, warnings._showwarnmsg_impl) == before[1:]


def test_another_threads_random_numbers_and_warnings_stay_its_own():
    drawn = []

    def elsewhere():
        drawn.append(torch.rand(3))
        lsdem.read(
            small_table().assign(y=lambda t: t["y"].where(t["id"] != "a")),
            id="id",
            time="time",
            indicators="y",
        )

    class Interrupted(lsdem.OU):
        def prepare(self, scales):
            with ThreadPoolExecutor(1) as pool:
                pool.submit(elsewhere).result()

    with torch.random.fork_rng(devices=[]), pytest.warns(lsdem.InputWarning, match="'a'"):
        torch.manual_seed(5)
        fit = small_fit(lsdem.Model(Interrupted()))
    assert torch.equal(drawn[0], torch.rand(3, generator=torch.Generator().manual_seed(5)))
    assert not any("'a'" in message for message in fit.warnings)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: torch.cat([torch.randn(2), torch.rand(2), torch.randint(9, (2,)), torch.randperm(3)]),
        lambda: torch.randn_like(torch.nn.Linear(2, 3).weight),
        lambda: torch.stack(
            [each.sample() for each in (dist.StudentT(3.0), dist.Beta(2.0, 3.0), dist.Cauchy(0.0, 1.0))]
        ),
    ],
)
def test_seeded_code_draws_as_after_a_global_seed(draw):
    """Saved runs' priors were worked out from such draws."""
    from torchlsdem.engine.randomness import seeded

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(7)
        expected, state = draw(), torch.get_rng_state()
        with seeded(7):
            assert torch.equal(draw(), expected)
        assert torch.equal(torch.get_rng_state(), state)


def test_a_thread_that_starts_during_a_fit_keeps_torchs_threads():
    given, seen = torch.get_num_threads(), set()

    class Looking(lsdem.OU):
        def drift(self, x, p, inputs):
            with ThreadPoolExecutor(1) as pool:
                seen.add(pool.submit(torch.get_num_threads).result())
            return super().drift(x, p, inputs)

    torch.set_num_threads(2)
    try:
        small_fit(lsdem.Model(Looking()), threads=1)
    finally:
        torch.set_num_threads(given)
    assert seen == {2}


def test_a_worker_process_with_no_cache_folder_returns_a_fit_and_its_report(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file" / "cache"))  # ArviZ 0.23 writes there.
    monkeypatch.setenv("MPLCONFIGDIR", pytest.importorskip("matplotlib").get_cachedir())
    model = lsdem.Model("ou", formulas={"level": "t"})
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        fit = pool.submit(small_fit, model, out=tmp_path / "run", report=True).result()
    np.testing.assert_array_equal(fit.draws, small_fit(model).draws)
    assert len(fit.paths(ids="a")) and "Left out" not in (fit.folder / "report.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.skipif(sys.platform != "linux", reason="forking is usual only there")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_does_not_wait_for_its_parents_threads():
    given = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        torch.ones(10**6).exp()  # starts them
        with multiprocessing.get_context("fork").Pool(1) as pool:
            fit = pool.apply_async(small_fit).get(timeout=60)
    finally:
        torch.set_num_threads(given)
    np.testing.assert_array_equal(fit.draws, small_fit().draws)


def test_a_notebook_without_widgets_shows_progress(monkeypatch):
    """A stand-in for IPython keeps what is displayed."""
    shown = []

    def display(content, display_id=None):
        shown.append(content)
        return SimpleNamespace(update=shown.append)

    monkeypatch.setattr(rich.console, "_is_jupyter", lambda: True)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    small_fit(progress=True)
    assert "Resolution 1, done" in shown[-1]._repr_mimebundle_([], [])["text/html"]


def test_a_real_kernel_shows_progress_the_fit_and_a_figure(tmp_path):
    """tools/check_versions.py installs Jupyter."""
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    sources = [
        "import sys; sys.modules['ipywidgets'] = None; from tests.support.small import small_fit",
        f"fit = small_fit(out={str(tmp_path)!r}, progress=True, report=True, compile=True)",
        "fit",
        "fit.plot_autocorrelation()",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source) for source in sources])
    nbclient.execute(notebook, cwd=str(Path(__file__).parents[1]), timeout=300)
    _, fitting, table, figure = (
        [each.data for each in cell.outputs if "data" in each] for cell in notebook.cells
    )
    assert len(fitting) == 1 and "Resolution 1, done" in fitting[0]["text/html"]
    assert "diffusion_var" in table[0]["text/html"] and "image/png" in figure[0]
    assert "Left out" not in (tmp_path / "report.html").read_text(encoding="utf-8")
