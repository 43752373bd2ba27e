"""The two commands that look at data: what `init` guesses, and what `inspect` prints."""

import tomllib

import pytest

from torchlsdem.cli.describe import describe
from torchlsdem.cli.guess import study_text
from torchlsdem.errors import InputError, InputWarning
from torchlsdem.model.binding import bind
from torchlsdem.model.model import Model
from torchlsdem.sampling.settings import Settings

MONITOR = """Patient No;Date;Clock;Row;"Sys ""A"" \\";Pulse;Awake;Age
A;13/01/2024;23:00;1;120;61,5;yes;40
A;13/01/2024;23:30;2;0;0;no;40
A;14/01/2024;00:00;3;110;55;no;40
A;14/01/2024;00:30;4;0;0;no;40
B;14/01/2024;09:00;5;130;70;yes;50
B;14/01/2024;09:30;6;124;NA;yes;50
"""


@pytest.fixture
def guess(tmp_path):
    def guess(text):
        (tmp_path / "a.csv").write_text(text)
        return tomllib.loads(study_text(tmp_path / "a.csv"))

    return guess


def test_init_finds_each_role(guess):
    study = guess(MONITOR)
    assert study["data"].pop("file").endswith("a.csv")
    indicators = ['Sys "A" \\', "Pulse"]
    assert study["data"] == {
        "id": "Patient No",
        "time": ["Date", "Clock"],
        "indicators": indicators,
        "missing": [0],
    }
    assert study["model"]["dynamics"] == {"name": "dual_ou", "daytime": "Awake"}


def test_init_on_one_series_of_counts_in_unix_time(guess):
    study = guess("when,hares,asleep\n1700000000,0,1\n1700000600,5,0\n1700001200,2,0\n1700001800,9,1\n")
    del study["data"]["file"]
    assert study["data"] == {"time": "when", "time_is": "date", "indicators": ["hares"]}
    assert study["model"]["dynamics"] == "ou"


def test_init_leaves_what_it_cannot_settle_to_the_user(guess):
    with pytest.warns(InputWarning, match="day_first"):
        assert "day_first" not in guess("date,y\n01/02/2024,1\n01/03/2024,5\n")["data"]
    with pytest.raises(InputError, match="no column that looks like time"):
        guess("name,colour\nA,red\nB,blue\n")


def test_inspect_reports_the_rows_and_the_grid(read_text):
    def inspect(text):
        panel = read_text(text, id="patient no", time=["Date", "Clock"], indicators=["Pulse"], missing=[0])
        problem = bind(Model({"name": "dual_ou", "daytime": "Awake"}), panel)
        return describe(problem, Settings(step="5min", resolutions=2))

    header, *rows = MONITOR.splitlines()
    text = inspect(MONITOR)
    assert inspect("\n".join([header, *reversed(rows)])) == text
    words = " ".join(text.split())
    for fact in [
        "Subjects: 2 ('A', 'B')",
        "Readings kept: 3",
        "a column changes there: 1",
        "Rows dropped: 2 no reading: 2",
        "median 30 min",
        "Pulse 3 0 62.1667 7.52219 55 70",
        "1 5 min 12 ",
        "2 2.5 min 24 ",
    ]:
        assert fact in words
    assert ".csv" not in text
