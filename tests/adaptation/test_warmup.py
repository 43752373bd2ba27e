"""What warm-up decides, it decides in time to tune for it."""

import math

import pytest

from tests.adaptation.test_search import MODEL, panel
from tests.support.sampling import started
from torchlsdem.adaptation.optional_moves import add_needed_moves
from torchlsdem.adaptation.search import search
from torchlsdem.adaptation.warmup import STAGES
from torchlsdem.moves.move import SETTLING


@pytest.mark.parametrize("update", [add_needed_moves, search])
def test_a_move_that_is_added_or_changed_has_time_to_learn_its_metric(update):
    (stage,) = (stage for stage in STAGES if stage.update is update)
    for length in range(90, 3000):
        assert math.ceil(SETTLING * length) - stage.due(length)[-1] >= max(length // 10, 18)


def test_a_move_that_changes_its_size_is_tuned_afresh_and_the_others_are_not():
    sampler = started((MODEL, panel("levels")), warmup=None)
    sampler.tune(2)
    held = sampler.chains
    sampler.begin(held._replace(findings=held.findings._replace(holds_level_sds=False)))
    sampler.tune(1)
    sizes = [each.tunings["whitened"].integrator.metric.root.shape[1] for each in (held, sampler.chains)]
    assert sizes == [3, 4]
    assert (sampler.chains.updates["whitened"], sampler.chains.updates["whole_path"]) == (1, 3)
