import pytest


@pytest.fixture
def gpu(request, device):
    """The simulated GPU, put right after the test."""
    if request.config.getoption("--device") != "simulated":
        pytest.skip("It counts or breaks what only the simulated GPU lets it.")
    from simulated_gpu import GPU, library

    from torchlsdem.engine.backends.cuda.fused import driver_of

    driver_of.cache_clear()  # It would not load again a kernel that it knows.
    memory = GPU.total_memory
    yield GPU
    GPU.is_lost, GPU.total_memory = False, memory
    library.FAULTS.clear()
    driver_of.cache_clear()


@pytest.fixture
def faults(gpu):
    from simulated_gpu import library

    return library.FAULTS
