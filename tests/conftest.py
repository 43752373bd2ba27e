import pytest


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the statistical tests run: cpu, cuda or cuda:1")
    parser.addoption("--only-device-tests", action="store_true", help="leave out tests that ignore --device")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--only-device-tests"):
        config.hook.pytest_deselected(items=[item for item in items if "device" not in item.fixturenames])
        items[:] = [item for item in items if "device" in item.fixturenames]


@pytest.fixture(scope="session")
def device(request):
    return request.config.getoption("--device")
