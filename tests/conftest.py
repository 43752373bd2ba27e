import pytest


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the statistical tests run: cpu, cuda or cuda:1")


@pytest.fixture(scope="session")
def device(request):
    return request.config.getoption("--device")
