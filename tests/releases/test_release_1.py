"""A program written against release 1 keeps working. Mend the package, never the program or these lists."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

import torchlsdem as lsdem
from tests.releases import release_1_program as program

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")

EXPORTS = """OU CoxIngersollRoss DoubleWell DualOU Dynamics Fit InputError InputWarning LotkaVolterra Model
    Monitor Neural Parameter __version__ compare fit load read simulate"""
DATA = """subjects id time time_unit time_is indicators missing standardize day_first time_zone decimal
    encoding sheet subjects_sheet max_gap max_file_size"""
MODEL = "dynamics factors initial prior_set noise random correlated log fixed formulas priors"
SAMPLER = """method step resolutions max_resolutions chains warmup draws seed device dtype compile alpha
    cross_probability cross_alpha pool_memory max_memory"""
CALLS = {
    "lsdem.read": f"source {DATA}",
    "lsdem.Model": MODEL,
    "lsdem.fit": f"model data out resume overwrite report monitors progress {SAMPLER}",
    "lsdem.load": "folder dynamics",
    "lsdem.simulate": "model data values seed step",
    "lsdem.compare": "fits draws particles seed",
    "lsdem.DualOU": "daytime",
    "lsdem.Neural": "hidden covariates base",
    "lsdem.Parameter": "prior shape paper",
    **dict.fromkeys(["summary", "levels", "step_bias", "coefficients", "equilibria", "powers", "dips"], ""),
    **dict.fromkeys(["subjects", "windows", "plot_shapes", "plot_dips", "kept_draws", "statistics"], ""),
    "draws_at": "resolution",
    "half_lives": "distance",
    "drift": "states t covariates",
    "paths": "subjects times level seed",
    "forecast": "horizon subjects covariates points level seed",
    "simulate": "subjects covariates seed",
    "checks": "cohorts seed",
    "leave_one_out": "draws particles seed",
    "prior_sensitivity": "variance progress draws",
    "report": "path comparison sensitivity other",
    "plot_readings": "subjects",
    "plot_path": "subject horizon",
    "plot_drift": "covariate",
    "plot_transitions": "covariate",
    "plot_traces": "parameters",
    "plot_autocorrelation": "parameters other",
    "plot_resolutions": "parameters",
}
ATTRIBUTES = """draws labels posterior records converged warnings resolution folder run panel
    settings iteration warm_start_losses warming planned last acceptance log_density seconds
    centre spread rate t hour daytime"""
MEMBERS = "noise domain states columns daytime drift diffusion start update note close"
WORDS = """dual_ou ou double_well cox_ingersoll_ross lotka_volterra neural estimated stationary factor_score
    default paper normal student_t auto float32 float64 vector matrix covariance full bed rise
    rbbs_step rbbs_block cross_resolution
    summary.csv levels.csv subjects.csv equilibria.csv windows.csv report.html posterior.nc records.npz
    data.nc run.json checkpoint.pt tensorboard
    demo init inspect fit report simulate compare --version --help --out --data --resume --overwrite
    --no-report --against --prior-sensitivity --dynamics --subjects --covariate --particles"""

NODES = list(ast.walk(ast.parse(Path(program.__file__).read_text(encoding="utf-8"))))


def nodes(kind):
    return [node for node in NODES if isinstance(node, kind)]


def lacking(names, found):
    return sorted(set(names.split()) - set(found))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return program.Runs(tmp_path_factory.mktemp("release-1"))


@pytest.mark.parametrize("part", program.PARTS)
def test_the_program_runs(part, runs, tmp_path):
    program.PARTS[part](runs, tmp_path)


def test_the_program_mentions_every_name_of_release_1():
    attributes = nodes(ast.Attribute)
    assert not lacking(EXPORTS, lsdem.__all__)
    assert not lacking(EXPORTS, [node.attr for node in attributes if ast.unparse(node.value) == "lsdem"])
    assert not lacking(ATTRIBUTES, [node.attr for node in attributes])

    keywords = {}
    for call in nodes(ast.Call):
        name = ast.unparse(call.func)
        name = name if name.startswith("lsdem.") else name.rpartition(".")[2]
        keywords.setdefault(name, set()).update(keyword.arg for keyword in call.keywords)
    for name, wanted in CALLS.items():
        assert not lacking(wanted, keywords[name]), name

    members = [member for kind in nodes(ast.ClassDef) for member in kind.body]
    defined = [member.name for member in members if isinstance(member, ast.FunctionDef)]
    defined += [member.targets[0].id for member in members if isinstance(member, ast.Assign)]
    assert not lacking(MEMBERS, defined)

    words = re.findall(r"[\w.-]+", " ".join(n.value for n in nodes(ast.Constant) if isinstance(n.value, str)))
    assert not lacking(WORDS, words)
    assert not lacking(" ".join(f"--{key.replace('_', '-')}" for key in SAMPLER.split()), words)

    studies = [tomllib.loads(text) for text in (program.EVERY_KEY, program.GROWTH)]
    for table, wanted in {"data": f"file {DATA}", "model": MODEL, "sampler": SAMPLER}.items():
        assert not lacking(wanted, [key for study in studies for key in study.get(table, {})]), table


def test_the_program_uses_no_private_name():
    imported = [alias.name for node in nodes(ast.Import) for alias in node.names]
    imported += [f"{node.module}.{alias.name}" for node in nodes(ast.ImportFrom) for alias in node.names]
    # The second is what the `torchlsdem` command calls.
    assert {name for name in imported if "torchlsdem" in name} == {"torchlsdem", "torchlsdem.cli.app.main"}
    attributes = {node.attr for node in nodes(ast.Attribute)}
    assert not {name for name in attributes if re.match("_[^_]", name) or name == "problem"}
