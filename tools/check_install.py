"""Check that torchlsdem installs and runs outside the checkout, from a wheel and from a git URL.

python3 tools/check_install.py

Both are built from the last commit. One temporary environment serves the two in turn, and gets only
the dependencies that the package declares, at their pinned versions.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from run import PINS, ROOT, create_with_torch, pip_install, program


def check(source: str | Path, environment: Path, folder: Path) -> None:
    print(f"Installing {source}", flush=True)
    python = program(environment, "python")
    pip_install(environment, "--constraint", PINS, source)
    where = [python, "-c", "import torchlsdem; print(torchlsdem.__file__)"]
    location = Path(subprocess.check_output(where, cwd=folder, text=True).strip())
    if not location.resolve().is_relative_to(environment):
        sys.exit(f"torchlsdem was imported from {location}, not from the new environment. Unset PYTHONPATH.")
    demo = [program(environment, "torchlsdem"), "demo", "--out", "run"]
    subprocess.run(demo, cwd=folder, check=True)
    if not json.loads((folder / "run" / "run.json").read_text())["converged"]:
        sys.exit("The demo did not converge.")
    subprocess.run([python, "-m", "pip", "uninstall", "--quiet", "--yes", "torchlsdem"], check=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary).resolve()
        environment, clone = scratch / "environment", scratch / "clone"
        create_with_torch(environment)
        subprocess.run(["git", "clone", "--quiet", ROOT, clone], check=True)
        build = [program(environment, "python"), "-m", "pip", "wheel", "--quiet", "--no-deps"]
        subprocess.run([*build, "--wheel-dir", scratch, clone], check=True)
        sources = {"wheel": next(scratch.glob("torchlsdem-*.whl")), "git": f"git+{ROOT.as_uri()}"}
        for name, source in sources.items():
            (scratch / name).mkdir()
            check(source, environment, scratch / name)
    print("The demo converged from the wheel and from the git URL.")


if __name__ == "__main__":
    main()
