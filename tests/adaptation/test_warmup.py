"""What warm-up decides, it decides in time to tune for it."""

import math

import pytest

from tests.support.problems import problem_of
from tests.support.sampling import started
from torchlsdem.adaptation.chains import Findings, History
from torchlsdem.adaptation.optional_moves import add_needed_moves, needed_moves
from torchlsdem.adaptation.search import search
from torchlsdem.adaptation.warmup import STAGES
from torchlsdem.moves.move import SETTLING


@pytest.mark.parametrize("update", [add_needed_moves, search])
def test_a_move_that_is_added_or_changed_has_time_to_learn_its_metric(update):
    (stage,) = (stage for stage in STAGES if stage.update is update)
    for length in range(90, 3000):
        assert math.ceil(SETTLING * length) - stage.due(length)[-1] >= max(length // 10, 18)


@pytest.mark.parametrize(
    ("case", "is_slow", "is_added"),
    [("coupled", True, True), ("coupled", False, False), ("student", True, False)],
)
def test_the_first_states_law_gets_a_move_where_it_is_slow_and_subjects_are_few(case, is_slow, is_added):
    sampler, history = started(problem_of(case), step=0.25), History()
    for k in range(40):
        history = history.after(sampler.state.theta + math.sin(k * (0.2 if is_slow else 2.0)))
    findings = needed_moves(sampler.chains._replace(history=history), sampler.current_sweep)
    sampler.begin(sampler.chains._replace(findings=findings))
    assert sampler.current_sweep.order.count("first_states") == 3 * is_added


def test_a_move_whose_blocks_change_is_tuned_afresh_and_the_others_are_not():
    sampler = started(problem_of("student"), step=0.02)
    sampler.begin(sampler.chains._replace(findings=Findings(drift_rounds=2)))
    sampler.tune(2)
    before = sampler.chains
    sampler.begin(before._replace(findings=Findings(short_blocks=True, drift_rounds=2)))
    old, new = (chains.tunings["short_path"].step_sizes[0] for chains in (before, sampler.chains))
    assert old.shape != new.shape and "short_path" not in sampler.chains.updates
    assert sampler.chains.tunings["whitened"] is before.tunings["whitened"]
    sampler.tune(1)
    assert (sampler.chains.updates["short_path"], sampler.chains.updates["whitened"]) == (2, 3)
