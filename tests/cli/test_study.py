import re
import sys
from pathlib import Path

import pytest

from torchlsdem.cli.options import sampler_overrides
from torchlsdem.cli.study import KEYS, Study
from torchlsdem.errors import InputError

MANUAL = Path(__file__).parents[2] / "docs" / "study-file.md"
DATA = '[data]\nfile = "readings.csv"\ntime = "t"\nindicators = ["y"]\n'
MODEL = '[model]\ndynamics = "ou"\n'
GROWTH = """
import pyro.distributions as dist
import torchlsdem as lsdem

class Growth(lsdem.Dynamics):
    rate = lsdem.Parameter(dist.LogNormal(0.0, 1.0))

    def __init__(self, capacity=1.0):
        super().__init__()
        self.inverse = 1 / capacity
"""


@pytest.fixture
def write(tmp_path):
    (tmp_path / "readings.csv").write_text("t,y\n0,1.5\n1,2.5\n2,2\n")
    (tmp_path / "beside_study.py").write_text(GROWTH)
    (tmp_path / "broken_beside_study.py").write_text("\nimport no_such_package\n")

    def write(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_text(text, encoding=encoding)
        return tmp_path / "study.toml"

    yield write
    sys.modules.pop("beside_study", None)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_data_are_found_beside_the_study_file(write, encoding):
    assert Study.load(write(DATA + MODEL, encoding)).panel().values.ravel().tolist() == [1.5, 2.5, 2.0]


def test_another_data_file_is_found_from_the_working_directory(write, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    Path("readings.csv").write_text("t,y\n0,7\n1,8\n")
    assert Study.load(write(DATA + MODEL), Path("readings.csv")).panel().values.ravel().tolist() == [7, 8]


def test_options_override_the_sampler_table(write):
    study = Study.load(write(DATA + MODEL + "[sampler]\ndraws = 10\nseed = 3\n"))
    assert study.sampler_keys({"draws": 20}) == {"draws": 20, "seed": 3}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("500", 500),
        ("100,200", [100, 200]),
        ("[100, 200]", [100, 200]),
        (".25", 0.25),
        ("1e-2", 0.01),
        ("False", False),
        ("5min", "5min"),
        ("cuda:1", "cuda:1"),
        ("", ""),
    ],
)
def test_an_option_means_what_it_would_in_the_file(text, value):
    assert sampler_overrides({"key": text, "absent": None}) == {"key": value}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DATA + "indicator = 1\n" + MODEL, r"\[data\] key 'indicator'. Did you mean 'indicators'"),
        (DATA + MODEL + "[model.formula]\n", "Did you mean 'formulas'"),
        (DATA + MODEL + "[sampler]\nchain = 2\n", "Did you mean 'chains'"),
        (DATA + MODEL + "[samplers]\n", "Did you mean 'sampler'"),
        (DATA + MODEL + "draws = 5\n", r"'draws' belongs under the line \[sampler\]"),
        (DATA, r"\[model\] needs dynamics"),
        (MODEL, r"\[data\] needs file and time and indicators"),
        ("data = 1\n", "must be a table"),
        (DATA + "subjects = 3\n" + MODEL, "subjects must be a path"),
        ('[data]\nfile = "C:\\data\\x.csv"\n', "line 2.*single quotes"),
        ("t,y\n0,1\n", "torchlsdem init"),
        (DATA + MODEL + "[sampler]\nchains = 0\n", r"\[sampler\].*`chains` is 0"),
        (DATA + MODEL + '[model.priors]\nrate = "Gama(1, 1)"\n', "prior of rate.*Did you mean 'Gamma'"),
    ],
)
def test_mistakes_name_the_file_and_the_key(write, text, message):
    with pytest.raises(InputError, match=f"study.toml.*{message}"):
        study = Study.load(write(text))
        study.sampler_keys({})
        study.model()


def test_a_users_class_is_imported_from_beside_the_study_file(write):
    path_before = list(sys.path)
    growth = '{ name = "beside_study:Growth", capacity = 4 }'
    assert Study.load(write(f"{DATA}[model]\ndynamics = {growth}")).model().dynamics.inverse == 0.25
    corrected = Study.load(write(f'{DATA}[model]\ndynamics = {{ name = "neural", base = {growth} }}')).model()
    assert corrected.dynamics.base.inverse == 0.25
    assert sys.path == path_before


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        ('"nowhere:Growth"', "no module nowhere. Put nowhere.py in"),
        ('"beside_study:Grwth"', "called Grwth. It has Growth"),
        ('"os:getcwd"', "no subclass of torchlsdem.Dynamics"),
        ('"a/b.py:Growth"', "module:Class"),
        ('"broken_beside_study:Growth"', "line 2 of .*broken_beside_study.py.*no_such_package"),
        ('{ name = "beside_study:Growth", size = 4 }', "size"),
        ('{ name = "beside_study:Growth", capacity = 0 }', "line 10 of .*beside_study.py: ZeroDivisionError"),
    ],
)
def test_a_class_that_cannot_be_used_is_explained(write, dynamics, message):
    with pytest.raises(InputError, match=message):
        Study.load(write(f"{DATA}[model]\ndynamics = {dynamics}")).model()


def test_the_manual_lists_every_key_and_its_example_is_valid(write):
    manual = MANUAL.read_text(encoding="utf-8")
    for table, keys in KEYS.items():
        page, heading = manual, f"## `[{table}]`"
        if table == "data":
            page, heading = MANUAL.with_name("data.md").read_text(encoding="utf-8"), "## Settings"
        first_cells = re.findall(r"^\| (`.*?) \|", page.split(heading)[1].split("\n#")[0], re.MULTILINE)
        assert set(re.findall(r"\w+", " ".join(first_cells))) == set(keys)
    study = Study.load(write(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1]))
    assert study.model().formulas == {"day_level": "Sex + scale(BMI)"}
    assert study.sampler_keys({})["step"] == "5min"
