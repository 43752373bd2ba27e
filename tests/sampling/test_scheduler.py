"""The scheduler and its monitors, on a stand-in sampler whose posterior and step bias are known."""

import copy
import signal
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.triggers import At
from torchlsdem.diagnostics.convergence import unconverged
from torchlsdem.diagnostics.verdict import verdict
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.ranks import ALONE
from torchlsdem.errors import InputError
from torchlsdem.runs.board import TensorBoard
from torchlsdem.runs.checkpoint import Checkpoints, read_checkpoint
from torchlsdem.runs.driving import drive
from torchlsdem.runs.events import event_files
from torchlsdem.runs.monitors import Monitor
from torchlsdem.runs.progress import ProgressBar
from torchlsdem.sampling import scheduler as scheduling
from torchlsdem.sampling.records import EffectsRecorder
from torchlsdem.sampling.scheduler import Scheduler
from torchlsdem.sampling.settings import Settings

PROBLEM = SimpleNamespace(
    labels=pd.DataFrame(
        [("rate", "", "", "parameter"), ("level", "", "age", "parameter"), ("net", "0", "", "weight")],
        columns=["parameter", "index", "term", "role"],
    ),
    effects=[SimpleNamespace(label="level")],
    factors=[],
    covariances=[],
    panel=SimpleNamespace(ids=["first"]),
)


class Autoregression:
    """Standard normal draws, but `rate` is off by bias / 2^(resolution - 1) and the weight never mixes.

    `memory` is the autocorrelation, or a list with one for each resolution.
    """

    problem, shard, warm_start_losses, confounded = PROBLEM, ALONE, [3.0, 2.0, 1.5], ()
    is_searching, coefficients = False, 2

    def __init__(self, chains=4, bias=0.0, memory=0.0, finest=99, stiff=0.0, exact=False, seed=0):
        self.bias, self.memory, self.finest, self.stiff, self.resolution = bias, memory, finest, stiff, 1
        self.rng = torch.Generator().manual_seed(seed)
        self.x = torch.randn(chains, 3, generator=self.rng, dtype=torch.float64)
        self.calls, self.engine = [], Engine(torch.device("cpu"), threads=2)
        self.scheme = SimpleNamespace(exact=exact, order=1)

    @property
    def steps(self):
        return 10 * 2**self.resolution

    def plan(self, warmup, draws):
        self.calls.append(("plan", warmup, draws))

    def refined(self, needs):
        if self.resolution == self.finest:
            raise InputError("The grid would be too large.")
        finer = copy.copy(self)
        finer.resolution += 1
        finer.rng = torch.Generator().manual_seed(self.rng.initial_seed() + 1000)
        return finer

    def warm(self, iteration, is_stopped):
        self.calls.append(("warm", iteration))
        self._move()
        return {"often": torch.tensor(0.0)}

    def sweep(self, iteration):
        self.calls.append(("sweep", iteration))
        self._move()
        return {"often": torch.tensor(0.75)} | ({} if iteration % 2 else {"seldom": torch.tensor(0.25)})

    def _move(self):
        noise = torch.randn(self.x.shape, generator=self.rng, dtype=torch.float64)
        memory = np.broadcast_to(self.memory, 5)[self.resolution - 1]
        self.x = memory * self.x + (1 - memory**2) ** 0.5 * noise

    def draw(self):
        draw = self.x.clone()
        draw[:, 0] += self.bias / 2 ** (self.resolution - 1)
        draw[:, 2] += 100 * torch.arange(len(draw))
        return draw

    def effects(self):
        return self.x[:, 1:2, None]

    def log_density(self):
        return -self.x.square().sum(1) / 2

    def stiffness(self):
        return self.stiff / 2 ** (self.resolution - 1)

    def findings_so_far(self):
        return None

    def outweighed(self):
        return []

    def notes(self):
        return {}

    def advice(self):
        return ["Advice from the sampler."]

    def state_dict(self):
        return {"x": self.x, "rng": self.rng.get_state(), "resolution": self.resolution}

    def restored(self, state):
        other = copy.copy(self)
        other.x, other.resolution, other.rng = state["x"], state["resolution"], torch.Generator()
        other.rng.set_state(state["rng"])
        return other


@pytest.fixture(autouse=True)
def no_path_recorders(monkeypatch):
    """The stand-in has no paths, and does its own refining and saving."""
    monkeypatch.setattr(scheduling, "recorders_for", lambda problem: [EffectsRecorder()])
    monkeypatch.setattr(scheduling, "flat_subjects", lambda problem: "")
    for name, method in {"refined": "refined", "snapshot": "state_dict"}.items():
        monkeypatch.setattr(scheduling, name, getattr(Autoregression, method))


def run(sampler=None, monitors=(), checkpoints=None, state=None, **keys):
    sampler, coarser = sampler or Autoregression(), None
    sampler.settings = Settings(**keys)
    if state:
        sampler, coarser = (state[key] and sampler.restored(state[key]) for key in ("sampler", "coarser"))
    scheduler = Scheduler(sampler, state, coarser)
    drive(scheduler, monitors, checkpoints)
    return scheduler


def counts(scheduler):
    return [(sample.warmup, sample.kept) for sample in scheduler.samples]


def events(directory):
    return EventAccumulator(str(directory), size_guidance={"scalars": 0}, purge_orphaned_data=False).Reload()


def test_given_counts_are_obeyed_exactly():
    scheduler = run(warmup=3, draws=[2, 31])
    first = [("plan", 3, 2), ("warm", 0), ("warm", 1), ("warm", 2), ("sweep", 0), ("sweep", 1)]
    assert scheduler.sampler.calls[:7] == [*first, ("plan", 3, 31)]
    assert [sample.draws.shape for sample in scheduler.samples] == [(4, 2, 3), (4, 31, 3)]
    assert scheduler.samples[-1].describe()["acceptance"] == {"often": 0.75, "seldom": 0.25}


@pytest.mark.parametrize(
    "method, expected",
    [("auto", [(150, 100), (50, 100), (50, 250)]), ("paper", [(1000, 1000), (300, 1000), (300, 250)])],
)
def test_default_counts(method, expected):
    scheduler = run(method=method, resolutions=3)
    assert [warmup for warmup, _ in counts(scheduler)] == [warmup for warmup, _ in expected]
    assert all(kept >= least for (_, kept), (_, least) in zip(counts(scheduler), expected, strict=True))
    assert counts(scheduler)[0] == expected[0]
    assert verdict(scheduler.outcome())["warnings"] == ["Advice from the sampler."]


def test_draws_grow_until_the_targets_are_met():
    scheduler = run(Autoregression(memory=0.85), resolutions=1)
    table = scheduler.samples[-1].statistics()
    assert 1000 <= scheduler.samples[-1].kept < 5000  # ESS is about 0.08 of the draws
    assert table["ess_bulk"].min() >= 400 and table["r_hat"].max() <= 1.01
    assert list(table["parameter"]) == ["rate", "level"]


def test_a_chain_that_barely_moves_is_given_up_early_and_reported():
    scheduler = run(Autoregression(memory=0.9999), resolutions=1)
    said = verdict(scheduler.outcome())
    assert counts(scheduler) == [(150, 1000)] and not said["converged"]
    assert "not converged" in said["warnings"][0] and "level[age]" in said["warnings"][0]
    assert "too slowly" in said["warnings"][0] and "Try draws" not in said["warnings"][0]


def test_two_parameters_that_stand_in_for_each_other_are_named():
    class Ridge(Autoregression):
        def draw(self):
            return self.x[:, [0, 0, 2]] * torch.tensor([1, -2, 1])

    said = verdict(run(Ridge(memory=0.9999)).outcome())["warnings"][0]
    assert "stand in for each other" in said and "rate" in said and "level[age]" in said


def test_random_effects_that_disagree_keep_a_fit_from_converging():
    class Stuck(Autoregression):
        def effects(self):
            return self.x[:, 1:2, None] + torch.arange(4)[:, None, None]

    said = verdict(run(Stuck(), resolutions=1, draws=600).outcome())
    assert not said["converged"] and "most on level of subject first" in said["warnings"][0]


def test_tails_that_mix_slowly_keep_a_fit_from_converging():
    table = run(resolutions=1).samples[-1].statistics()
    assert unconverged(table).empty and len(unconverged(table.assign(ess_tail=[399, 400]))) == 1


def test_a_chain_that_moves_but_never_passes_goes_on_to_the_cap(monkeypatch):
    monkeypatch.setattr("torchlsdem.diagnostics.convergence.MAX_R_HAT", 0.0)
    assert counts(run(Autoregression(chains=1), resolutions=1)) == [(150, 20_000)]


def test_frozen_and_very_short_chains_never_pass():
    assert not verdict(run(Autoregression(chains=1, memory=1.0), resolutions=1, draws=600).outcome())[
        "converged"
    ]
    assert "too few" in verdict(run(resolutions=2, warmup=0, draws=1).outcome())["warnings"][0]


def test_one_chain_can_converge():
    assert verdict(run(Autoregression(chains=1), resolutions=1).outcome())["converged"]


@pytest.mark.parametrize("bias, resolutions", [(0.0, 2), (1.0, 4), (2.0, 5)])
def test_auto_refines_until_the_mean_stops_moving(bias, resolutions):
    """The shifts are bias / 2, bias / 4, and so on. One of 0.25 may end the run, but then not as fine."""
    scheduler = run(Autoregression(bias=bias))
    left, done = verdict(scheduler.outcome())["step_bias"], len(scheduler.samples)
    assert done in (resolutions - 1, resolutions) and done > 1
    assert abs(abs(left["bias_in_sd"]) - bias / 2 ** (done - 1)) < 4 * left["mcse_in_sd"]
    assert (left["shift_bound"] < 0.3) == (len(verdict(scheduler.outcome())["warnings"]) == 1)


@pytest.mark.parametrize("seed", range(8))
def test_noise_alone_never_refines(seed):
    scheduler = run(Autoregression(memory=0.8, seed=seed))
    assert len(scheduler.samples) == 2 and verdict(scheduler.outcome())["step_bias"]["shift_bound"] < 0.3


@pytest.mark.parametrize("seed", range(8))
def test_a_large_shift_never_passes_because_the_coarse_level_mixes_poorly(seed):
    scheduler = run(Autoregression(bias=1.2, memory=[0.98, 0, 0, 0, 0], seed=seed), max_resolutions=2)
    assert scheduler.samples[0].kept > 100 or "still biases" in verdict(scheduler.outcome())["warnings"][0]
    assert "time step" in verdict(scheduler.outcome())["warnings"][0]


def test_a_step_in_doubt_is_sampled_within_a_budget_and_its_bound_is_stated(capsys):
    scheduler = run(
        Autoregression(memory=[0.9995, 0, 0, 0, 0], chains=16), [ProgressBar()], max_resolutions=2
    )
    said = verdict(scheduler.outcome())
    assert 100 < scheduler.samples[0].kept <= 1000
    assert f"more than {said['step_bias']['shift_bound']:.2f} posterior SD" in said["warnings"][0]
    assert capsys.readouterr().err.count("Drawing more") == 1


def test_a_step_that_is_long_against_the_drift_is_refined_though_nothing_shifts():
    assert len(run(Autoregression(stiff=1.5)).samples) == 4
    assert (
        "takes to relax"
        in verdict(run(Autoregression(stiff=1.5), max_resolutions=3).outcome())["warnings"][0]
    )


def test_an_exact_scheme_has_one_resolution_unless_more_are_asked_for():
    assert counts(run(Autoregression(exact=True))) == [(150, 250)]
    assert len(run(Autoregression(exact=True), resolutions=3).samples) == 3


def test_a_shift_that_the_pilot_missed_is_caught_after_the_full_draws(monkeypatch):
    sampler = Autoregression()
    late = At(2, 150, lambda: monkeypatch.setattr(Autoregression, "bias", property(lambda _: 3.0), False))
    scheduler = run(sampler, [late], max_resolutions=3)
    assert scheduler.samples[1].kept > 100 and len(scheduler.samples) == 3


@pytest.mark.parametrize("calls", [3, 4, 5])
def test_a_run_that_stops_while_it_has_gone_back_resumes_to_the_same_draws(tmp_path, calls):
    class Stopper(Monitor):
        seen = []

        def update(self, batch):
            self.seen.append(batch.resolution)
            if 2 in self.seen and self.seen[self.seen.index(2) :].count(1) == calls:
                signal.raise_signal(signal.SIGINT)

    keys = {"memory": [0.95, 0.5, 0, 0, 0]}
    with pytest.raises(KeyboardInterrupt):
        run(Autoregression(**keys), [Stopper()], Checkpoints(tmp_path, {}))
    resumed = run(Autoregression(**keys), state=read_checkpoint(tmp_path)["state"])
    for ours, theirs in zip(resumed.samples, run(Autoregression(**keys)).samples, strict=True):
        np.testing.assert_array_equal(ours.draws, theirs.draws)


def test_the_cap_on_resolutions_gives_a_warning():
    scheduler = run(Autoregression(bias=8.0), max_resolutions=3)
    assert [sample.kept for sample in scheduler.samples] == [100, 100, 250]
    assert "`max_resolutions`" in verdict(scheduler.outcome())["warnings"][0]


def test_a_grid_too_large_ends_auto_with_full_draws_but_refuses_a_given_count():
    scheduler = run(Autoregression(bias=8.0, finest=2))
    assert [sample.kept for sample in scheduler.samples] == [100, 250]
    assert any("too large" in message for message in verdict(scheduler.outcome())["warnings"])
    with pytest.raises(InputError, match="too large"):
        run(Autoregression(finest=1), resolutions=2, warmup=1, draws=1)


def test_the_clock_changes_no_draw(monkeypatch):
    usual = run(warmup=30, draws=60)
    monkeypatch.setattr(scheduling, "BATCH_SECONDS", 0.0)
    hurried = run(warmup=30, draws=60)
    np.testing.assert_array_equal(hurried.samples[-1].draws, usual.samples[-1].draws)


def test_slow_warm_up_is_not_counted_as_sampling(monkeypatch):
    sampler = Autoregression()
    cost = {"plan": 0.0, "warm": 100.0, "sweep": 1.0}
    clock = SimpleNamespace(perf_counter=lambda: 1e-9 + sum(cost[call[0]] for call in sampler.calls))
    monkeypatch.setattr(scheduling, "time", clock)
    for sample in run(sampler, warmup=2, draws=7, resolutions=2).samples:
        assert (sample.warmup_seconds, sample.sampling_seconds) == pytest.approx((200, 7))


def test_effects_are_thinned_evenly_within_their_limit(monkeypatch):
    monkeypatch.setattr(EffectsRecorder, "most_draws", 20)
    scheduler = run(resolutions=2, warmup=5, draws=130)
    record = scheduler.recorders[0].arrays()
    np.testing.assert_array_equal(record["draw"], np.arange(0, 130, 8))
    np.testing.assert_array_equal(record["values"][..., 0, 0], scheduler.samples[-1].draws[:, ::8, 1])


@pytest.mark.parametrize("place", [(1, 25), (1, 250), (2, 100), (3, 25), (3, 300)])
@pytest.mark.parametrize("number, ending", [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
def test_a_signal_saves_and_resuming_takes_the_same_decisions(tmp_path, capsys, place, number, ending):
    handler = signal.getsignal(number)
    with pytest.raises(ending):
        stop = At(*place, lambda: signal.raise_signal(number))
        run(Autoregression(bias=1.6, memory=0.5), [stop], Checkpoints(tmp_path, {}), max_resolutions=3)
    assert "--resume" in capsys.readouterr().err and signal.getsignal(number) == handler
    state = read_checkpoint(tmp_path)["state"]
    assert (state["levels"][-1]["resolution"], state["levels"][-1]["iteration"]) == place
    resumed = run(Autoregression(bias=1.6, memory=0.5), state=state, max_resolutions=3)
    unbroken = run(Autoregression(bias=1.6, memory=0.5), max_resolutions=3)
    for ours, theirs in zip(resumed.samples, unbroken.samples, strict=True):
        np.testing.assert_array_equal(ours.draws, theirs.draws)
    for key, array in unbroken.recorders[0].arrays().items():
        np.testing.assert_array_equal(resumed.recorders[0].arrays()[key], array)


def test_checkpoints_come_every_ten_seconds_unless_they_are_slow(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0, cost=0.0)
    monkeypatch.setattr("torchlsdem.runs.checkpoint.time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(torch, "save", lambda *_: setattr(clock, "now", clock.now + clock.cost))
    checkpoints = Checkpoints(tmp_path, {})
    for clock.cost, early, late in [(0.01, 1.0, 9.0), (2.0, 90.0, 101.0)]:
        checkpoints.write({})
        written = clock.now
        clock.now = written + early
        assert not checkpoints.due()
        clock.now = written + late
        assert checkpoints.due()


def test_tensorboard_holds_what_was_sampled(tmp_path):
    sample = run(Autoregression(memory=0.5), [TensorBoard(tmp_path)], resolutions=2, draws=1000).samples[-1]
    board = events(tmp_path / "resolution-2")
    assert board.Scalars("acceptance/often")[-1].value == 0.75
    assert board.Scalars("ess/rate")[-1].value == pytest.approx(sample.statistics()["ess_bulk"][0])
    assert board.Scalars("autocorrelation/rate/lag_1")[-1].value == pytest.approx(0.5, abs=0.06)
    assert sum(board.Histograms("posterior/level[age]")[-1].histogram_value.bucket) == 4000
    assert board.Scalars("speed/iterations_per_second")[-1].value > 0
    chain = events(tmp_path / "resolution-2" / "chain-3")
    assert set(chain.Tags()["scalars"]) == {"trace/rate", "trace/level[age]", "log_density"}
    for point in chain.Scalars("trace/rate")[-30:]:
        assert point.value == pytest.approx(sample.draws[2, point.step - sample.warmup - 1, 0], abs=1e-6)
    assert [point.value for point in events(tmp_path / "warm-start").Scalars("warm_start/loss")] == [
        3,
        2,
        1.5,
    ]


def test_events_after_the_last_checkpoint_are_not_doubled(tmp_path):
    keys = {"resolutions": 2, "warmup": 50, "draws": 100}
    first = []
    look = At(1, 25, lambda: first.append(read_checkpoint(tmp_path)["state"]))
    run(None, [TensorBoard(tmp_path), look], Checkpoints(tmp_path, {}), **keys)
    with event_files(tmp_path / "warm-start")[0].open("rb") as file:
        torn = file.read()[:20]
    with event_files(tmp_path / "resolution-1")[0].open("ab") as file:
        file.write(torn)
    run(None, [TensorBoard(tmp_path)], state=first[0], **keys)
    for name in ("resolution-1", "resolution-2"):
        steps = [point.step for point in events(tmp_path / name).Scalars("acceptance/often")]
        assert steps == sorted(set(steps)) and steps[-1] == 150
    assert len(events(tmp_path / "warm-start").Scalars("warm_start/loss")) == 3


@pytest.mark.parametrize("terminal", ["0", "1"])
def test_progress_goes_to_standard_error(capsys, monkeypatch, terminal):
    monkeypatch.setenv("TTY_COMPATIBLE", terminal)
    monkeypatch.setattr("torchlsdem.runs.progress._LOG_SECONDS", 0.0)
    run(monitors=[ProgressBar()], resolutions=2, warmup=10, draws=50)
    printed = capsys.readouterr()
    assert printed.out == "" and "Resolution 2, done" in printed.err
    assert terminal == "1" or " left" in printed.err


def test_what_a_network_stands_in_for_does_not_hold_a_run_up_and_is_named():
    class Loose(Autoregression):
        confounded = ["level"]

        def draw(self):
            return super().draw() + torch.arange(4.0)[:, None] * torch.tensor([0, 1, 0])

    said = verdict(run(Loose(), resolutions=1).outcome())
    assert said["converged"] and "The total drift has converged, but not level," in said["warnings"][0]


def test_a_monitor_cannot_change_the_draws_and_is_closed_after_an_error():
    class Meddler(Monitor):
        closed = False

        def update(self, batch):
            batch.draws[:] = 0

        def close(self):
            self.closed = True

    meddler = Meddler()
    with pytest.raises(ValueError, match="read-only"):
        run(monitors=[meddler])
    assert meddler.closed


def test_compiling_is_timed_as_warm_up(monkeypatch):
    jumps, sampler, clock = [], Autoregression(), time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + sum(jumps))

    def compile_now():
        with sampler.engine.building():
            jumps.append(1e6)

    sample = run(sampler, [At(1, 30, compile_now)], resolutions=1, warmup=5, draws=60).samples[-1]
    assert sample.warmup_seconds >= 1e6 > 1e3 * sample.sampling_seconds > 0


def test_a_small_fit_uses_one_thread_and_gives_the_others_back(monkeypatch):
    given, seen, sampler = torch.get_num_threads(), set(), Autoregression()
    monkeypatch.setattr(sampler, "_move", lambda: seen.add(torch.get_num_threads()))
    torch.set_num_threads(2)
    try:
        run(sampler, resolutions=1, warmup=2, draws=2)
        assert seen == {1} and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(given)
