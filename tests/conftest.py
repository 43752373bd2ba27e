import os
import shutil
import tempfile

import pytest

# What --quick leaves out: the long statistical tests, and those that start other processes.
SLOW = """
    docs/ exact/ releases/ test_hosts cli/test_commands data/formats/test_exports engine/test_dynamics
    model/dynamics/test_own_code model/test_default_priors model/test_precision moves/test_batching
    moves/test_cross_resolution moves/test_geweke posterior/test_marginal posterior/test_model_choice
    posterior/test_new_subjects posterior/test_prediction posterior/test_readings_own_terms report/test_page
    runs/test_format1_runs runs/test_format2_runs runs/test_reopened_equations runs/test_saved_
    sampling/test_devices sampling/test_ranks adaptation/test_search adaptation/test_starts
    posterior/test_own_dynamics experiments/test_train_paper posterior/test_path_draws_and_scores
    training/ model/test_own_measurement
"""


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tests run: cpu, cuda, cuda:1 or simulated")
    parser.addoption("--quick", action="store_true", help="leave out the slow files")
    parser.addoption("--only-device-tests", action="store_true", help="leave out tests that ignore --device")


def pytest_configure(config):
    """All of the tests' processes share a cache of compiled loops, which is not the user's."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["TORCHLSDEM_CACHE"] = tempfile.mkdtemp(prefix="torchlsdem-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def pytest_sessionstart(session):
    if session.config.getoption("--device") == "simulated":
        import simulated_gpu

        simulated_gpu.install()


def pytest_ignore_collect(collection_path, config):
    if collection_path == config.rootpath / "tests" / "gpu" and config.getoption("--device") == "cpu":
        return True  # tools/check_gpu.py runs them.
    prefixes = tuple((config.rootpath / "tests").as_posix() + f"/{name}" for name in SLOW.split())
    return (config.getoption("--quick") and collection_path.as_posix().startswith(prefixes)) or None


def pytest_collection_modifyitems(config, items):
    if config.getoption("--only-device-tests"):
        config.hook.pytest_deselected(items=[item for item in items if "device" not in item.fixturenames])
        items[:] = [item for item in items if "device" in item.fixturenames]


@pytest.fixture(scope="session")
def device(request):
    return {"simulated": "cuda:0", "cuda": "cuda:0"}.get(
        chosen := request.config.getoption("--device"), chosen
    )
