import shutil

import pytest
import torch
from torch._inductor import config
from torch.utils._pytree import tree_leaves

from tests.support.geweke import draw_states, replicates
from tests.support.problems import LANE
from torchlsdem import InputWarning
from torchlsdem.moves.centred import CentredMove
from torchlsdem.moves.compiler import Compiler
from torchlsdem.engine.randomness import Randomness
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.start import examine
from torchlsdem.sampling.sweep import build_sweep


@pytest.mark.skipif(shutil.which("g++") is None, reason="needs a C++ compiler")
def test_a_compiled_density_and_its_force_equal_the_eager_ones():
    target = replicates("stationary", "cpu", 3).target
    compiler = Compiler(enabled=True)
    density = CentredMove(target, target.space.positions(bool), compiler).density
    states = [draw_states(target, 3, seed) for seed in (1, 2)]
    compiled = [density(state) for state in states]
    assert not compiler.failed
    compiler.enabled = False
    torch.testing.assert_close(compiled, [density(state) for state in states])


@pytest.mark.parametrize("case", ["effects", "nights"])
def test_tracing_freezes_nothing_that_changes_between_calls(case, monkeypatch):
    """Every move's traced graphs, run without the slow back end, on other states than they were traced on."""
    monkeypatch.setattr(torch, "compile", lambda graph, **options: graph)
    draws, compiler = replicates(case, "cpu", 3), Compiler()
    target = draws.fresh_target()
    target.bent = True
    stages = build_sweep(target, Settings(), LANE, examine(draws.target.problem), compiler)
    for move in [stage.move for stage in stages if stage.every <= 2]:
        results = []
        for traced, state, seed in (
            (True, draws.other, 0),
            (True, draws.state, 1),
            (False, draws.state, 1),
        ):
            compiler.enabled = traced
            with torch.no_grad():
                moved, info = move(
                    state, draws.tuning(move, step=0.1), Randomness.seeded(seed, torch.device("cpu"))
                )
            results.append(tree_leaves((moved, info.acceptance)))
        torch.testing.assert_close(results[1], results[2])
    assert not compiler.failed


def test_writing_to_a_sum_of_one_term_leaves_the_term_alone(monkeypatch):
    def drift(x):
        total = x.sum(-1, keepdim=True)
        total += 1
        return x * total

    monkeypatch.setattr(torch, "compile", lambda graph, **options: graph)
    compiler = Compiler(enabled=True)
    assert compiler(drift)(torch.arange(3.0)[:, None]).ravel().tolist() == [0, 2, 6]
    assert not compiler.failed


def test_one_tensor_in_two_places_is_not_compiled_again(monkeypatch):
    graphs, compile_with = [], torch.compile

    def counting(graph, example):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(
        torch, "compile", lambda graph, options, **keys: compile_with(graph, backend=counting, **keys)
    )
    x, subtract = torch.arange(3.0), Compiler(enabled=True)(lambda a, b: a - 2 * b)
    assert [subtract(x, x).tolist(), subtract(x, x + 1).tolist()] == [[0, -1, -2], [-2, -3, -4]]
    assert len(graphs) == 1


def test_without_a_compiler_the_run_goes_on_and_says_so_once(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    compiler, x = Compiler(enabled=True), torch.arange(3.0)
    with config.patch({"cpp.cxx": (str(tmp_path / "absent"),)}), pytest.warns(InputWarning) as caught:
        results = [compiler(lambda x: x.sin() + 1)(x), compiler(torch.cos)(x)]
    notices = [str(warning.message) for warning in caught if warning.category is InputWarning]
    assert len(notices) == 1 and "needs a C++ compiler" in notices[0]
    assert compiler.failed
    torch.testing.assert_close(results, [x.sin() + 1, x.cos()])
