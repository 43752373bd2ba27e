"""ArviZ 0.23 imports Numba wherever it finds one, and a fit must not depend on that working."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import sys
import numpy as np
from torchlsdem.diagnostics.arviz_versions import arviz
assert sys.modules.get("numba", "absent") is not None, "Numba was left hidden"
print(float(arviz.rhat(np.random.default_rng(0).normal(size=(4, 500)))))
"""
NUMBAS = {
    "with too new an llvmlite": "raise RuntimeError('llvmlite.binding.initialize() is deprecated')",
    "without LLVM's library": "raise OSError('Could not find/load shared object file')",
    "that loads but cannot compile": "def jit(*given, **keys): raise AttributeError\nvectorize = jit",
}


@pytest.mark.parametrize("name", NUMBAS)
def test_arviz_works_beside_a_numba(name, tmp_path, monkeypatch):
    (tmp_path / "numba.py").write_text(NUMBAS[name])
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=False)
    assert not done.returncode, done.stderr
    assert float(done.stdout) == pytest.approx(1, abs=0.01)
