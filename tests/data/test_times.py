import datetime

import numpy as np
import pandas as pd
import pytest

from torchlsdem.data import clock_hours, read
from torchlsdem.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::torchlsdem.errors.InputWarning")


def series(*times, **keys):
    """One series at these times, each a cell or a pair of cells."""
    frame = pd.DataFrame([time if isinstance(time, tuple) else (time,) for time in times]).add_prefix("t")
    return read(frame.assign(y=range(len(times))), time=list(frame), indicators=["y"], **keys)


@pytest.mark.parametrize(
    "times",
    [
        ("2024-01-13T23:30:00.000", "2024-01-14 00:15"),
        ("13/01/2024 23:30", "14/1/24 0:15"),
        ("1/13/2024 11:30 PM", "1/14/2024 12:15:00 a.m."),
        ("13.01.2024 23.30", "14.01.2024, 00.15"),
        ("13-Jan-24 23:30", "Sunday, January 14th, 2024 at 12:15am"),
        ("Sat Jan 13 23:30:00 UTC 2024", "Sun, 14 Jan 2024 00:15:00 +0000"),
        ("2024-01-13 23:30 IST", "2024-01-14 00:15 IST"),
        ("2024-01-13T23:30+01:00", "2024-01-13T23:15Z"),
        ("20240113T233000", "2024/01/14 00:15"),
        (("13/01/2024", "11:30 pm"), ("14/01/2024", "00h15")),
        (("23:30", "2024-01-13"), ("00:15", "2024-01-14")),
        ((45304, 2330), (45305, 15)),
        ((20240113, "23:30"), (20240113, "24:15")),
        (("2024-01-13", "1899-12-30T23:30:00"), ("2024-01-14", datetime.time(0, 15))),
        (
            pd.Timestamp("2024-01-13 23:30", tz="Asia/Tokyo"),
            pd.Timestamp("2024-01-14 00:15", tz="Asia/Tokyo"),
        ),
    ],
    ids=lambda times: str(times[0]),
)
def test_spellings_of_the_same_two_moments(times):
    panel = series(*times)
    assert panel.time.tolist() == [0, 0.75] and panel.clock.tolist() == [23.5, 24.25]
    # A later time is told by the clocks of the last row, which in one case stand an hour behind the first's.
    later = "2024-01-13T23:30" if times[1] == "2024-01-13T23:15Z" else "2024-01-14T00:30"
    assert panel.data_time(np.array([0]), np.array([1.0]))[0] == np.datetime64(later)
    again = read(panel.to_frame(), time=panel.timeline.columns, indicators=["y"])
    assert again.fingerprint() == panel.fingerprint()


@pytest.mark.parametrize(
    "times",
    [(1705188600, 1705191300), (1705188600000, 1705191300000), (45304 + 23.5 / 24, 45305 + 0.25 / 24)],
)
def test_numbers_that_are_dates(times):
    assert series(*times, time_is="date").clock.tolist() == [23.5, 24.25]


def test_numbers_that_look_like_dates_are_pointed_out():
    with pytest.warns(InputWarning, match='time_is = "date"'):
        series(20240131, 20240201)


def test_other_units_give_the_same_model_time():
    for times, counts in [
        ((1.7e9, 1.7e9 + 5400), "s"),
        ((10, 100), "min"),
        ((0, 1.5), "h"),
        ((1, 1.0625), "d"),
    ]:
        panel = series(*times, time_is=counts, time_unit="12h")
        assert panel.time.tolist() == [0, 0.125] and panel.duration("1h30min") == 0.125
        assert panel.data_time(panel.subject, panel.time).tolist() == list(times)
    assert series(*pd.to_timedelta([90, 0], "min"), time_unit="12h").time.tolist() == [0, 0.125]


def test_durations_need_a_unit():
    panel = series(0, 1)
    assert panel.duration(0.25) == panel.duration("0.25") == 0.25
    with pytest.raises(InputError, match="time_is"):
        panel.duration("5min")
    for bad in (0, -1, "soon", "-5min", True, float("nan")):
        with pytest.raises(InputError, match="step must be a positive"):
            panel.duration(bad)


def test_times_equal_up_to_rounding_are_one_time():
    panel = series(0.1, 0.3, 0.1 + 0.2, 0.3 + 1e-9)
    assert panel.time[1] == panel.time[2] < panel.time[3]


def test_the_whole_column_settles_day_and_month():
    assert series("01/02/2024", "13/02/2024", time_unit="d").time[1] == 12
    assert series("02/01/2024", "02/13/2024", time_unit="d").time[1] == 12
    with pytest.raises(InputError, match="'01/02/2024' may be day-first or month-first.*day_first"):
        series("01/02/2024", "01/03/2024")
    assert series("01/02/2024", "01/03/2024", day_first=True, time_unit="d").time[1] == 29
    assert series("01/02/2024", "01/03/2024", day_first=False, time_unit="d").time[1] == 1
    with pytest.raises(InputError, match="'13/02/2024' has the day first, but '02/14/2024'"):
        series("13/02/2024", "02/14/2024")
    with pytest.raises(InputError, match="no date with day_first = false"):
        series("13/02/2024", day_first=False)
    with pytest.warns(InputWarning, match="swapped"):
        series(datetime.date(2024, 12, 2), "13/02/2024")


def test_dates_alone_have_no_clock():
    assert series("2024-01-01", "2024-01-02").clock is None


def test_a_change_of_the_clocks():
    night = ("2024-03-31 00:30", "2024-03-31 02:30")
    assert series(*night, time_zone="Europe/London").time[1] == 1
    assert series(night[0] + " GMT", night[1] + " BST").time[1] == 1
    assert series(night[0] + "Z", time_zone="Asia/Tokyo").clock[0] == 9.5
    with pytest.raises(InputError, match="twice or never"):
        series("2024-10-27 01:30", time_zone="Europe/London")
    with pytest.raises(InputError, match="row 1.* has no time zone.*time_zone"):
        series(night[0] + "Z", night[1])


def test_bare_clocks_pass_midnight_within_each_subject(read_text):
    panel = read_text("id,time,y\na,22:00,1\nb,11 am,1\na,1:30,2\nb,12 pm,2\na,21:00,3\na,2:00,4\n")
    assert panel.clock.tolist() == [22, 25.5, 45, 50, 11, 12]
    assert read(panel.to_frame(), id="id", time="time", indicators="y").fingerprint() == panel.fingerprint()
    with pytest.warns(InputWarning, match="row 1.*goes back"):
        series("10:05", "10:00")


def test_a_study_day_and_a_clock():
    assert series((1, "23:00"), (3, "01:00")).time.tolist() == [0, 26]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (("2024-02-28", "2024-02-30"), "row 1, column 't0': '2024-02-30' is not a date"),
        (("2024-02-28 10:00", "2024-02-28 10:75"), "row 1, column 't0': '2024-02-28 10:75'"),
        (("9:00", "10:00", "late"), "row 2, column 't0': 'late' is not a clock time"),
        ((0, 1, "two"), "row 2, column 't0': 'two' is not a number"),
        ((0, None), "row 1, column 't0' has no value, but the row has a reading"),
    ],
)
def test_bad_times_are_named(times, message):
    with pytest.raises(InputError, match=message):
        series(*times)


def test_a_mistyped_year_names_the_subject_and_both_rows(read_text):
    text = "id,time,y\n" + "".join(f"A-2,{2025 if n == 2 else 2024}-03-01 1{n}:00,{n}\n" for n in range(6))
    with pytest.raises(InputError, match=r"row 7 \(subject 'A-2', 2024-03-01 15:00\) and row 4 \(.*max_gap"):
        read_text(text)
    with pytest.raises(InputError, match="`max_gap` is 30 d"):
        read_text(text, max_gap="30d")
    assert read_text(text, max_gap="400d").select([]).time[-1] == 365 * 24 + 2


def test_a_mistyped_date_without_a_reading_matters_only_if_its_row_is_kept(read_text):
    panel = read_text("id,time,y,wake\n1,0,1,1\n1,1,2,1\n1,2,3,1\n1,3,4,1\n1,9000,,0\n")
    assert panel.select([]).time[-1] == 3
    with pytest.raises(InputError, match="row 5 .* row 6"):
        panel.select(["wake"])


def test_clock_hours():
    values = ["23:00", "11 pm", datetime.time(23), "1899-12-30 23:00:00", 23, "12:30 AM", "6,5", None]
    np.testing.assert_array_equal(clock_hours(values), [23, 23, 23, 23, 23, 0.5, 6.5, np.nan])
    for bad in ("late", "13 pm", "7:60", -1, 2300):
        with pytest.raises(InputError, match="not a clock time"):
            clock_hours([bad])
