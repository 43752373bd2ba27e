import json
import os

import pytest

from experiments.shared.isolation import ProcessFailed, run_python

pytestmark = pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="pinning needs Linux")

LOOK_AROUND = """
import json, os, shutil
print(json.dumps([len(os.sched_getaffinity(0)), os.listdir(os.environ["HOME"]), shutil.which("sh")]))
"""


def test_a_process_has_one_core_an_empty_home_no_path_and_its_own_peak_memory(tmp_path):
    usage = run_python(["-c", LOOK_AROUND], tmp_path / "log", empty_path=True)
    assert json.loads((tmp_path / "log").read_text()) == [1, [], None]
    assert usage.peak_gib < 0.05


def test_a_failure_quotes_the_output(tmp_path):
    with pytest.raises(ProcessFailed, match=r"(?s)status 1.*out of luck"):
        run_python(["-c", "raise SystemExit('out of luck')"], tmp_path / "log")


def test_a_checkout_is_imported_ahead_of_the_working_directory_and_the_installed_package(
    tmp_path, monkeypatch
):
    for name in ("checkout", "working"):
        (tmp_path / name / "torchlsdem").mkdir(parents=True)
        (tmp_path / name / "torchlsdem" / "__init__.py").touch()
        (tmp_path / name / "torchlsdem" / "__main__.py").write_text(f"print('{name}')")
    monkeypatch.chdir(tmp_path / "working")
    run_python(["-m", "torchlsdem"], tmp_path / "log", checkout=tmp_path / "checkout")
    assert (tmp_path / "log").read_text() == "checkout\n"
