"""Run the tests on the lowest versions that pyproject.toml allows, and on the newest that pip can install.

python3 tools/check_versions.py                          both, one after the other
python3 tools/check_versions.py --only lowest tests/cli  other arguments go to pytest
python3 tools/check_versions.py --only newest --python python3.13

Each gets an environment of its own, which is kept for the next time. Use the oldest Python that the package
allows for the lowest versions, and a recent one for the newest: ArviZ 1.x needs 3.12. On Linux pip's torch
brings several GB of CUDA. To avoid that, give a --python that has a CPU build, and add --keep-torch.
"""

import argparse
import re
import subprocess
import sys
import tomllib
from pathlib import Path

from run import ROOT, pip_install, program, summarize, test

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
JUPYTER = ["ipykernel", "nbclient"]  # for the test in a real kernel, which skips without them
BOUND = re.compile(r"([\w.-]+)>=([\d.]+)(,.*)?")


def lowest(requirement: str) -> str:
    if not (found := BOUND.fullmatch(requirement)):
        sys.exit(f"The dependency {requirement!r} needs a lower bound, written as name>=version.")
    return f"{found[1]}=={found[2]}"


def install(kind: str, environment: Path, python: str, keep_torch: bool) -> None:
    if not program(environment, "pip").exists():
        subprocess.run(
            [python, "-m", "venv", *["--system-site-packages"] * keep_torch, environment], check=True
        )
    wanted = [lowest(each) if kind == "lowest" else each for each in PROJECT["dependencies"]]
    if keep_torch:  # If that is not a version that is wanted, pip says so.
        wanted.append(f"torch=={versions(environment, ['torch'])[0]}")
    upgrade = ["--upgrade", "--upgrade-strategy=eager"] * (kind == "newest")
    pip_install(environment, *upgrade, *wanted, *PROJECT["optional-dependencies"]["dev"], *JUPYTER)
    pip_install(environment, "--no-deps", "--editable", ROOT)


def versions(environment: Path, names: list[str]) -> list[str]:
    script = "import sys, importlib.metadata as m; print(*map(m.version, sys.argv[1:]))"
    return subprocess.check_output([program(environment, "python"), "-c", script, *names], text=True).split()


def passes(kind: str, given: argparse.Namespace, for_pytest: list[str]) -> bool:
    environment = given.folder.absolute() / kind
    print(f"Installing the {kind} versions into {environment}.", flush=True)
    try:
        install(kind, environment, given.python, given.keep_torch)
    except (subprocess.CalledProcessError, OSError) as error:
        print(f"The installation failed: {error}", file=sys.stderr)
        return False
    names = [lowest(each).partition("==")[0] for each in PROJECT["dependencies"]]
    print(*map(" ".join, zip(names, versions(environment, names), strict=True)), sep=", ", flush=True)
    return test(for_pytest, environment) == 0


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--only", choices=["lowest", "newest"])
    parser.add_argument("--python", default=sys.executable, help="from which a new environment is made")
    parser.add_argument("--keep-torch", action="store_true", help="use the torch that this Python has")
    parser.add_argument(
        "--folder", type=Path, default=ROOT / "build" / "versions", help="for the environments"
    )
    given, for_pytest = parser.parse_known_args()
    kinds = [given.only] if given.only else ["lowest", "newest"]
    return summarize({kind: passes(kind, given, for_pytest) for kind in kinds})


if __name__ == "__main__":
    sys.exit(main())
