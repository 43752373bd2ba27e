import tomllib
from pathlib import Path

import pytest

from torchlsdem.cli.guess import study_text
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


@pytest.fixture
def guess(tmp_path):
    """What `init` makes of a file's text or bytes, or of a path. The study is left in study.toml."""

    def guess(content):
        path = content if isinstance(content, Path) else tmp_path / "a.csv"
        if path is not content:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        (tmp_path / "study.toml").write_text(text := study_text(path))
        return tomllib.loads(text)

    return guess


@pytest.fixture
def guessed(guess):
    """The panel that `init`'s study reads."""

    def guessed(content, **keys):
        data = guess(content)["data"]
        return read(data.pop("file"), **data | keys)

    return guessed
