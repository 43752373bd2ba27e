"""Every transform is undone by its inverse, in any order of calls."""

import pytest
import torch

from tests.support.problems import CASES, problem_of
from tests.support.sampling import started
from torchlsdem.moves.centred import CentredMove
from torchlsdem.moves.whitened import WhitenedMove
from torchlsdem.transforms.shear import Shear, SlowDirection
from torchlsdem.transforms.subject_effects import OwnValues
from torchlsdem.transforms.transform import Coordinates


def coordinates_of(case, kind):
    sampler = started(problem_of(case), step=CASES[case].step, dtype="float64", may_filter=False)
    sampler.tune(3)
    state, known, space = sampler.state, sampler.chains.approximation, sampler.target.space
    (whitened,) = sampler.current_sweep.of_kind(WhitenedMove).values()
    if kind == "last layer":
        (move,) = sampler.current_sweep.of_kind(CentredMove).values()
        return Coordinates(state, [move.layer.transform(known.reference, known.theta)])
    if kind == "shear":
        rates = space.index(space.positions("rate".__eq__))
        slow = SlowDirection.at(
            space, space.guess()[0].index_copy(0, rates, space.tensor([0.3, 0.1, 0.2, 0.1]))
        )
        return Coordinates(state, [Shear(space, slow)])
    return (
        Coordinates(state, [OwnValues(whitened.population)])
        if kind == "own"
        else whitened.about(state, known)
    )


@torch.no_grad()
@pytest.mark.parametrize(
    ("case", "kind"),
    [
        ("levels", "white"),
        ("effects", "white"),
        ("effects", "own"),
        ("network", "last layer"),
        ("partly_exact", "shear"),
    ],
)
def test_the_start_is_its_own_position_whatever_was_asked_before(case, kind):
    coordinates = coordinates_of(case, kind)
    start = coordinates.start
    held = coordinates.at(start.theta).held
    elsewhere = coordinates.at(start.theta + 0.01, held).state
    for found in (coordinates.at(start.theta, held), coordinates.at(start.theta)):
        torch.testing.assert_close(tuple(found.state), tuple(start))
    for part in {transform.part for transform in coordinates.transforms}:
        assert not torch.allclose(getattr(elsewhere, part), getattr(start, part))
