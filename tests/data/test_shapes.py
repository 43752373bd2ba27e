"""Readings that are not one long table: a file for each subject, wide tables, chosen rows, days and beeps."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data import exports
from torchlsdem.cli.study import Study
from torchlsdem.data import read
from torchlsdem.errors import InputError, InputWarning, holding_warnings

pytestmark = pytest.mark.filterwarnings("error::torchlsdem.errors.InputWarning")

KEYS = {"time": "time", "indicators": ["y"]}
WIDE = pd.DataFrame(
    {"id": ["A", "B"], "y_T0": [1, 4], "y_T1": [2, None], "y_T3": [3, 6], "site2": ["u", "v"]}
)


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "exports [1]"
    folder.mkdir()
    (folder / "p2.csv").write_text("time,y\n0,1\n1,2\n")
    (folder / "p10.csv").write_text("Y;note;Time\n3;a;0\n4;b;1\n")
    return folder


def test_each_file_of_a_folder_a_pattern_or_a_list_is_a_subject(folder):
    for source in (folder, folder / "p*.csv", [folder / "p10.csv", str(folder / "p2.csv")]):
        panel = read(source, **KEYS)
        assert panel.ids == ("p2", "p10") and panel.values[:, 0].tolist() == [1, 2, 3, 4]
    study = '[data]\nfile = ["p2.csv", "p1*"]\ntime = "time"\nindicators = "y"\n[model]\ndynamics = "ou"\n'
    (folder / "s.toml").write_text(study)
    assert Study.load(folder / "s.toml").panel().fingerprint() == panel.fingerprint()


def test_files_are_joined_to_a_subject_table_that_lies_among_them(folder, guessed):
    (folder / "people.csv").write_text("age,code\n30,p10.csv\n40,p2\n")
    assert read(folder, subjects=folder / "people.csv", **KEYS).columns["age"].tolist() == [40, 40, 30, 30]
    (folder / "p10.csv").write_text("time,y\n0,3\n1,5\n")
    assert guessed(folder).columns["age"].tolist() == [40, 40, 30, 30]
    with pytest.raises(InputError, match="no column of .* has those names"):
        read(folder / "p[0-9]*", subjects=pd.DataFrame({"id": [1], "age": [2]}), **KEYS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PAR1", "1 of the 3 files .*'p7.csv'"),
        (b"time,z\n0,1\n", "p7.csv has no column 'y'"),
        (b"time,y\n0,1\n1,x\n", "p7.csv, row 3, column 'y'"),
    ],
)
def test_one_bad_file_is_named(folder, content, message):
    (folder / "p7.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(folder, **KEYS)


def test_no_file_is_passed_over_in_silence(folder):
    (folder / "older").mkdir()
    (folder / "p3.csv").write_text("time,y\n")
    for name in ("p4.csv", "p4 copy.csv"):
        (folder / name).write_text("time,y\n0,1\n1,2\n2,4\n")
    with pytest.warns(InputWarning) as caught:
        assert read(folder, **KEYS).left_out == ("p3",)
    told = " ".join(str(warning.message) for warning in caught)
    assert "'older'" in told and "no reading in 'p3.csv'" in told and "'p4 copy.csv'" in told
    with pytest.raises(InputError, match="no file of readings"):
        read(folder / "*.xlsx", **KEYS)


def test_a_folder_of_exports_in_two_languages_or_with_one_id(tmp_path, guessed):
    (sensors := tmp_path / "sensors").mkdir(), (monitors := tmp_path / "monitors").mkdir()
    for n, language in enumerate(("English", "German")):
        (sensors / f"{language}.csv").write_text(exports.dexcom(language, values=[90 + n, 100]))
        (monitors / f"{n}.awp").write_bytes(exports.contec("000", n).encode())
    assert guessed(sensors).select([]).values[:, 0].tolist() == [90, 100, 400, 91, 100, 400]
    assert guessed(monitors).ids == ("0", "1")
    (sensors / "other.csv").write_text(exports.dexcom(unit="mmol/L", values=[5.5]))
    with (
        pytest.warns(InputWarning, match="needs an edit"),
        pytest.raises(InputError, match="other.csv has no column"),
    ):
        guessed(sensors)


def test_a_wide_table_takes_its_times_from_names_a_variable_or_intervals():
    keys = {"id": "id", "indicators": ["y"], "wide": "{indicator}_T{time}"}
    panel = read(WIDE, **keys).select(["site2"])
    assert panel.time.tolist() == [0, 1, 3, 0, 3] and panel.values[:, 0].tolist() == [1, 2, 3, 4, 6]
    assert panel.columns["site2"].tolist() == [*"uuuvv"]
    aged = WIDE.assign(age_T0=[5, 6], age_T1=[7, None], age_T3=[8, 10])
    assert read(aged, time="age", **keys).select([]).time.tolist() == [0, 2, 3, 0, 4]
    assert read(WIDE.assign(dT1=[1, 2], dT3=0.5), time="dT", **keys).time.tolist() == [0, 1, 1.5, 0, 2, 2.5]
    assert read(WIDE, **keys | {"id": None}).ids == ("1", "2")
    for wrong in ({"wide": "_T"}, {"wide": "{indicator}.{time}"}, {"time": "site2"}):
        with pytest.raises(InputError, match="wide"):
            read(WIDE, **keys | wrong)


def test_keep_chooses_rows_before_any_is_faulted(read_text):
    text = "id,time,y,kind,level\nA,0,1,EGV,1\nA,never,high!,Alert,1\nA,1,2,egv,2.0\nA,2,3,EGV,3\n"
    panel = read_text(text, keep={"Kind": "EGV", "level": [1, 2]})
    assert panel.values[:, 0].tolist() == [1, 2] and panel.dropped == {"not chosen by `keep`": 2}
    with pytest.raises(InputError, match="asks for 'EVG' .* holds only 'EGV', 'Alert'"):
        read_text(text, keep={"kind": "EVG"})


def test_a_row_with_no_reading_may_have_any_time(read_text):
    text = "id,time,y,dose\nA,2024-01-01 10:00,1,\nA,Expired,,5\nA,,-9,\nA,2024-01-01 12:00,2,\n"
    with pytest.warns(InputWarning, match="row 3, column 'time': dropped 1"):
        panel = read_text(text, missing={"y": -9})
    assert panel.time.tolist() == [0, 2]
    with pytest.raises(InputError, match="row 3, column 'dose' has an impulse"):
        panel.select([], ["dose"])


def test_missing_by_indicator(read_text):
    panel = read_text("id,time,y,z\nA,0,0,0\nA,1,1,1\n", indicators=["y", "z"], missing={"Z": [0]})
    np.testing.assert_array_equal(panel.values, [[0, np.nan], [1, 1]])
    with pytest.raises(InputError, match="`missing`: 'yy'. Did you mean 'y'"):
        read_text("id,time,y\nA,0,0\n", missing={"yy": [0]})


def test_beeps_get_their_times():
    table, keys = (
        pd.DataFrame({"day": [1, 1, 2, 2], "n": [1, 3, 2, 3], "y": range(4)}),
        KEYS | {"time": ["day", "n"]},
    )
    panel = read(table, **keys, beeps=["9:00", "17:30", "0:30"])
    assert panel.clock.tolist() == [9, 24.5, 41.5, 48.5]
    assert (
        read(panel.to_frame(), **keys, beeps=["9:00", "17:30", "0:30"]).fingerprint() == panel.fingerprint()
    )
    assert read(table, **keys, beeps="90min").time.tolist() == [0, 3, 25.5, 27]
    with pytest.warns(InputWarning, match="'n' .* seems to number beeps"):
        assert read(table, **keys).cautions
    for beeps in (["9:00", "12:00"], "12h", ["soon"], 3):
        with pytest.raises(InputError, match="beeps"):
            read(table, **keys, beeps=beeps)


@pytest.mark.parametrize(("year", "zone", "hours"), [(2024, "MSK", 3), (2012, "MSK", 4), (2024, "ACST", 9.5)])
def test_a_zones_abbreviation_is_read_as_it_stood_that_year(read_text, year, zone, hours):
    text = f"id,time,y\nA,{year}-01-05 12:00 {zone},1\nA,{year}-01-05 12:00 UTC,2\n"
    assert read_text(text).time.tolist() == [0, hours]
    with pytest.raises(InputError, match="ambiguous zone"):
        read_text(text.replace(zone, "IST"))


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(
    header=st.lists(
        st.sampled_from(["y1", "y2", "Y2", "y", "dT2", "time1", "time2", "id", "day", "beep"]), min_size=1
    ),
    cells=st.lists(st.sampled_from([1, 2, 0, -1, 1e300, "", "x", "<2", "9:00", "2024-01-01"]), min_size=1),
    keys=st.sampled_from(
        [{"wide": "{indicator}{time}", "time": time} for time in ("time", "dT", None)]
        + [{"time": ["day", "beep"], "beeps": beeps} for beeps in ("2h", ["9:00", "10:00"], None)]
        + [{"time": "day", "keep": {"beep": [1, ""]}}]
    ),
)
def test_any_table_in_any_shape_gives_a_panel_or_a_refusal(header, cells, keys):
    header = list(dict.fromkeys([*header, *(["y1"] if "wide" in keys else ["y", "day", "beep"])]))
    table = pd.DataFrame(np.resize(np.array(cells, dtype=object), (3, len(header))), columns=header)
    with contextlib.suppress(InputError), holding_warnings():
        assert np.isfinite(read(table, indicators="y", **keys).time).all()
