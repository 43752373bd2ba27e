"""Each addition in docs/contributing.md is one new file and one line, tried on a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
TEXT = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
CODE = r"\n\n```python\n(.*?)```"


def test_a_family_a_dynamics_a_move_and_a_format_are_added_and_used(tmp_path):
    shutil.copytree(ROOT / "torchlsdem", tmp_path / "torchlsdem")
    files = re.findall(rf"The new file `(\S+)`:{CODE}", TEXT, re.S)
    lines = re.findall(rf"The line, at the end of `(\S+)`:{CODE}", TEXT, re.S)
    assert len(files) == len(lines) == 4
    for (name, code), (registry, line) in zip(files, lines, strict=True):
        assert not (tmp_path / name).exists() and line.count("\n") == 1
        (tmp_path / name).write_text(code, encoding="utf-8")
        with (tmp_path / registry).open("a", encoding="utf-8") as file:
            file.write(line)
    (program,) = re.findall(rf"All four together:{CODE}", TEXT, re.S)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "cannot compile" not in done.stderr
    assert re.search(r"'shift': 0\.\d", done.stdout) and "ceiling" in done.stdout
