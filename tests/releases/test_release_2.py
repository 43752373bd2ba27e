"""A program written against release 2 keeps working. Mend the package, never the program or its list.

public_names.py wrote release_2_names.txt from the sources of releases 1 and 2.
"""

import ast
import re
import tomllib
from pathlib import Path

import pytest

from tests.releases import release_2_program as program

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")

ADDED = Path(__file__).with_name("release_2_names.txt").read_text(encoding="utf-8").splitlines()
# Release 1 had this method, but release 2's API reference was the first to show it.
ADDED += ["member Dynamics.stationary"]
NO_PROMISE = {
    "members that the manual leaves out": """Dynamics.smooths Fit.open Fit.scheme Fit.statistics
        Model.random_terms""",
    "ctsem's names": """CINT DIFFUSION DRIFT LAMBDA MANIFESTMEANS MANIFESTVAR T0MEANS T0VAR TDPREDEFFECT
        TDpredNames TIpredNames ctGenerate ctKalman ctLOO ctModel ctStanDiscretePars ctStanFit
        ctStanPostPredict ctStanSubjectPars indvarying latentNames manifestNames""",
    "the examples' own names": "Q1 Q4 Q5 Q6 Wake_Sleep abpm cgm fried_ema glucose item next outset",
    "tools and torch's functions": "clamp openpyxl python3 site stand_ins",
    "parts of older names": "plot_ power",
    "a column that is only warned of": "SS",
}

NODES = list(ast.walk(ast.parse(Path(program.__file__).read_text(encoding="utf-8"))))


def nodes(kind):
    return [node for node in NODES if isinstance(node, kind)]


TEXTS = [node.value for node in nodes(ast.Constant) if isinstance(node.value, str)]
IDENTIFIERS = {node.attr for node in nodes(ast.Attribute)} | {node.name for node in nodes(ast.FunctionDef)}
WORDS = {*re.findall(r"\w+", " ".join(TEXTS)), *IDENTIFIERS, *(node.arg for node in nodes(ast.keyword))}
TABLES = {call.args[1].value for call in nodes(ast.Call) if ast.unparse(call.func) == "table_of"}


def keywords(function):
    """Those that the program gives to a function of the package, or to a method of a fit."""
    callee = function.replace("Fit.", "fit.") if "." in function else f"lsdem.{function}"
    calls = [call for call in nodes(ast.Call) if ast.unparse(call.func) == callee]
    return {keyword.arg for call in calls for keyword in call.keywords}


def is_used(line):
    kind, name = line.split()
    owner, _, part = name.partition(":")
    match kind:
        case "argument":
            return part in keywords(owner)
        case "member":
            return name.partition(".")[2] in IDENTIFIERS | TABLES
        case "flag":
            return any(text.startswith(f"{owner} ") and part in text.split() for text in TEXTS)
        case "column":
            return owner in TABLES and part in program.COLUMNS[owner].split()
        case "key":
            return part in program.KEYS[owner].split()
        case "word":
            return name in WORDS
    return False


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return program.Runs(tmp_path_factory.mktemp("release-2"))


@pytest.mark.parametrize("part", program.PARTS)
def test_the_program_runs(part, runs, tmp_path):
    program.PARTS[part](runs, tmp_path)


def test_the_program_uses_every_name_that_release_2_added():
    unused = {line.split()[1] for line in ADDED if not is_used(line)}
    assert unused == set(" ".join(NO_PROMISE.values()).split())


@pytest.mark.parametrize("table, function", [("data", "read"), ("model", "Model"), ("sampler", "settings")])
def test_the_study_files_have_every_key_that_release_2_added(table, function):
    added = {line.partition(":")[2] for line in ADDED if line.split()[1].startswith(f"{function}:")}
    written = {key for text in (program.DIARY, program.WAVES) for key in tomllib.loads(text).get(table, {})}
    assert added and added <= written


def test_the_program_uses_no_private_name():
    imported = [alias.name for node in nodes(ast.Import) for alias in node.names]
    imported += [node.module for node in nodes(ast.ImportFrom)]
    assert {name for name in imported if "torchlsdem" in name} == {"torchlsdem"}
    attributes = {node.attr for node in nodes(ast.Attribute)} - {"_repr_html_"}  # which notebooks call
    assert not {name for name in attributes if re.match("_[^_]", name) or name in ("problem", "scheme")}
