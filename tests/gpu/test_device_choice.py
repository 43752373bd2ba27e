"""On the simulated GPU, which 5,120 threads fill."""

import pytest

import torchlsdem as lsdem
from tests.support.problems import TIMES, panel, table
from tests.support.small import small_fit
from torchlsdem.engine.ranks import Shard
from torchlsdem.errors import InputError
from torchlsdem.model.binding import bind
from torchlsdem.paths.schemes import choose_scheme
from torchlsdem.sampling.device_choice import device_choice
from torchlsdem.sampling.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore:This fit has not converged")


def choice(subjects, shard=None, **keys):
    times = {str(subject): max(TIMES.values(), key=len) for subject in range(subjects)}
    settings = Settings(**keys)
    scheme = choose_scheme(bind(lsdem.Model("ou"), panel(table(times))), settings.scheme, settings.step)
    return device_choice(scheme, settings, shard or Shard())


@pytest.mark.parametrize(
    ("subjects", "keys", "name", "said"),
    [
        (179, {}, "cpu", "work for 716 threads, and it takes 5,120"),
        (179, {"chains": 64}, "cuda", "11,456 threads"),
        (1279, {}, "cpu", "More `chains`"),
        (1280, {}, "cuda", "should fill"),
        (900, {"method": "paper"}, "cuda", "should fill"),
        (3, {"device": "cuda"}, "cuda", "the setting"),
    ],
)
def test_a_gpu_is_taken_only_where_the_work_fills_it(subjects, keys, name, said, gpu):
    found = choice(subjects, **keys)
    assert found.name == name and said in found.reason


def test_ranks_share_the_work_and_need_a_gpu_each(gpu, monkeypatch):
    assert [choice(count, Shard(0, 2)).name for count in (1280, 2560)] == ["cpu", "cuda"]
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert "more processes than GPUs" in choice(2560, Shard(0, 2)).reason


def test_a_forked_process_stays_on_the_cpu(gpu, monkeypatch):
    monkeypatch.setattr("torch.cuda._is_in_bad_fork", lambda: True)
    assert choice(1280).name == "cpu"


def test_a_study_that_is_too_large_stays_on_the_cpu_or_is_refused(gpu):
    gpu.total_memory = 1000
    assert (found := choice(1280)).name == "cpu" and "GiB" in found.reason
    with pytest.raises(InputError, match='The GPU has .* free.*fewer `chains`.*torchrun.*device = "cpu"'):
        small_fit(device="cuda", max_memory=100)


def test_the_fit_says_what_it_chose(gpu, capsys):
    fit = small_fit(device="auto", progress=True, compile=True)
    assert f"Sampling on the CPU: {fit.run['device_reason']}" in capsys.readouterr().err
    assert (fit.run["device"], fit.settings.device) == ("cpu", "auto")
