"""The cache of object code: it spares compiling, and can do no harm."""

import os
import stat
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

import llvmlite
import pytest
import torch

from tests.engine.test_kernels import CPU, normal
from torchlsdem.engine.backends.cpu import linking, routines
from torchlsdem.engine.backends.llvm import disk
from torchlsdem.engine.kernels import Engine

posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path))
    return tmp_path / "loops"


@pytest.fixture
def compiles(monkeypatch):
    """Runs a kernel as a new process would, and says whether LLVM had to compile it."""
    texts, parse = [], linking.load_llvm().parse_assembly
    monkeypatch.setattr(linking.load_llvm(), "parse_assembly", lambda text: texts.append(text) or parse(text))

    def run(factor=1.5):
        monkeypatch.setattr(routines, "_compiled", OrderedDict())
        texts.clear()
        x = normal(1, 2, 32)
        torch.testing.assert_close(Engine(CPU).map(lambda x: (factor * x).sin())(x), (factor * x).sin())
        return any("@run" in text for text in texts)

    return run


def test_a_loop_is_compiled_once_unless_anything_differs(compiles, monkeypatch):
    assert [compiles(), compiles(), compiles(1.25), compiles(1.25)] == [True, False, True, False]
    monkeypatch.setattr(llvmlite, "__version__", "another")
    assert compiles()
    monkeypatch.setitem(linking._OPTIONS, "opt", 1)
    assert compiles()
    processor = linking.this_processor()
    monkeypatch.setattr(linking, "this_processor", lambda: processor._replace(name="generic", features=""))
    assert compiles() and not compiles()


@pytest.mark.parametrize(
    "harm", [lambda code: b"", lambda code: code[:-1], lambda code: code[:99] + b"?" + code[100:]]
)
def test_a_damaged_entry_is_replaced(harm, compiles, folder):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(harm(entry.read_bytes()))
    assert compiles() and not compiles()


def test_an_entry_under_another_name_is_not_used(folder):
    disk.cached("one", lambda: b"1"), disk.cached("two", lambda: b"2")
    first, second = folder.iterdir()
    first.write_bytes(second.read_bytes())
    assert [disk.cached("one", lambda: b"1"), disk.cached("two", lambda: b"2")] == [b"1", b"2"]


@posix
def test_it_is_private_and_a_shared_folder_is_not_used(compiles, folder):
    compiles()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())] == [0o700, 0o600]
    folder.chmod(0o777)
    assert compiles()


@pytest.mark.parametrize("place", ["off", "file"])
def test_it_can_be_off_or_impossible(place, compiles, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setenv(disk.VARIABLE, place)
    assert compiles() and compiles() and [path.name for path in tmp_path.iterdir()] == ["file"]


def test_it_stays_bounded_and_keeps_what_is_used(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 10_000)
    monkeypatch.setattr(disk, "PRUNE_ONE_IN", 1)
    disk.cached("often", lambda: bytes(1000))
    for number in range(30):
        for entry in folder.iterdir():
            os.utime(entry, (entry.stat().st_mtime - 10,) * 2)
        disk.cached("often", lambda: pytest.fail("It was removed."))
        disk.cached(str(number), lambda: bytes(1000))
    assert 9000 < sum(entry.stat().st_size for entry in folder.iterdir()) <= 10_000


def test_writers_and_pruners_at_once_never_give_a_part(monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 300_000)
    monkeypatch.setattr(disk, "PRUNE_ONE_IN", 1)

    def is_right(turn):
        code = bytes([turn % 5]) * 100_000
        return disk.cached(str(turn % 5), lambda: code) == code

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(is_right, range(400)))
