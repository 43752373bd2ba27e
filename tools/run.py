"""Make the project's environment from its pinned versions, then run one job in it.

python3 tools/run.py demo [ARGUMENTS]    simulate a small cohort and fit it
python3 tools/run.py test [ARGUMENTS]    pytest, on every core. --quick leaves out the slow files
python3 tools/run.py lint                ruff, mypy and import-linter
python3 tools/run.py gpu [ARGUMENTS]     every check of the GPU's back end that needs no GPU
python3 tools/run.py site                build the manual into site/, and check its links
python3 tools/run.py examples --data DIR rewrite the worked examples' output and figures

The environment is .venv. Nothing is installed again while the pins stay the same.
"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PINS = ROOT / "requirements.txt"
ENVIRONMENT = ROOT / ".venv"


def program(environment: Path, name: str) -> Path:
    return environment / "Scripts" / f"{name}.exe" if os.name == "nt" else environment / "bin" / name


def pip_install(environment: Path, *arguments: str | Path) -> None:
    pip = [program(environment, "python"), "-m", "pip", "--disable-pip-version-check"]
    subprocess.run([*pip, "install", "--quiet", *arguments], check=True, stdout=sys.stderr)


def create_with_torch(environment: Path) -> None:
    """torch goes in first, at its pin, so that no other package's loose requirement picks its build."""
    if not program(environment, "pip").exists():
        venv.create(environment, with_pip=True, symlinks=os.name != "nt")
    torch = next(line for line in PINS.read_text().splitlines() if line.startswith("torch=="))
    pip_install(environment, "--constraint", PINS, torch)


def prepare() -> None:
    stamp = ENVIRONMENT / "installed-pins.sha256"
    wanted = hashlib.sha256(
        PINS.read_bytes() + (ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)
    ).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(
        f"Installing the pinned packages into {ENVIRONMENT}. This takes a few minutes, once.", file=sys.stderr
    )
    create_with_torch(ENVIRONMENT)
    pip_install(ENVIRONMENT, "--requirement", PINS)
    pip_install(ENVIRONMENT, "--no-deps", "--no-build-isolation", "--editable", ROOT)
    stamp.write_text(wanted)


def demo(arguments: list[str]) -> int:
    return subprocess.call([program(ENVIRONMENT, "python"), "-m", "torchlsdem", "demo", *arguments])


def test(arguments: list[str], environment: Path = ENVIRONMENT) -> int:
    # The workers already fill the cores, and threads within them would only contend.
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    pytest = [program(environment, "python"), "-m", "pytest", "--numprocesses=auto", "--dist=worksteal"]
    return subprocess.call([*pytest, *arguments], cwd=ROOT, env=os.environ | one_thread)


def gpu(arguments: list[str]) -> int:
    return subprocess.call(
        [program(ENVIRONMENT, "python"), ROOT / "tools" / "check_gpu.py", "--offline", *arguments]
    )


def lint(arguments: list[str]) -> int:
    checks = [["ruff", "check", *arguments], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]]
    statuses = [subprocess.call([program(ENVIRONMENT, name), *rest], cwd=ROOT) for name, *rest in checks]
    return int(any(statuses))


def summarize(passed: dict[str, bool]) -> int:
    """Print how each check ended, and give the exit status."""
    print("", *(f"{name}: {'passed' if ok else 'FAILED'}" for name, ok in passed.items()), sep="\n")
    return int(not all(passed.values()))


def site(arguments: list[str]) -> int:
    return subprocess.call([program(ENVIRONMENT, "mkdocs"), "build", *arguments], cwd=ROOT)


def examples(arguments: list[str]) -> int:
    return subprocess.call([program(ENVIRONMENT, "python"), ROOT / "tools" / "examples.py", *arguments])


def main() -> int | str:
    jobs = {"demo": demo, "test": test, "gpu": gpu, "lint": lint, "site": site, "examples": examples}
    name, *arguments = sys.argv[1:] or [""]
    if name not in jobs:
        print(__doc__)
        return 0 if name in ("-h", "--help") else 2
    if sys.version_info < (3, 11):  # noqa: UP036  (this script is what an older Python meets first)
        return "torchlsdem needs Python 3.11 or later."
    try:
        prepare()
    except subprocess.CalledProcessError:
        return f"The installation failed. Run this again, or delete {ENVIRONMENT} to start afresh."
    return jobs[name](arguments)


if __name__ == "__main__":
    sys.exit(main())
