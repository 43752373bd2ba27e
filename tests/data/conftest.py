import pytest

from torchlsdem.data import read


@pytest.fixture
def read_text(tmp_path):
    """Read a file's text or bytes, by default with the columns id, time and y."""

    def read_text(content, subjects=None, **keys):
        path = tmp_path / "readings.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if subjects is not None:
            keys["subjects"] = tmp_path / "people.csv"
            keys["subjects"].write_bytes(subjects.encode())
        return read(path, **{"id": "id", "time": "time", "indicators": ["y"], **keys})

    return read_text
