import datetime

import numpy as np
import pandas as pd
import pytest

import kbinn_tf as kb


def table(header, times):
    return f"{header};x\n" + "".join(f"{time};{index}\n" for index, time in enumerate(times))


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("time", ["1700000000.001", "1700000000.002", "1700000000.3"], [0, 0.001, 0.299]),
        ("time", ["1700000000.123456789", "1700000000.123456790"], [0, 1e-9]),
        ("time", [1700000000001, 1700000000002, 1700000000301], [0, 0.001, 0.3]),
        ("time", [1700000000000001, 1700000000000003], [0, 2e-6]),
        ("timestamp", [1700000000000000001, 1700000000000000004], [0, 3e-9]),
        ("time [ms]", [1700000000001, 1700000000002], [0, 0.001]),
        ("Year", [1900, 1901], [1900, 1901]),
        ("time", [69.3, 69.343], [69.3, 69.343]),
        ("t (ms)", [100, 300], [0.1, 0.3]),
        ("TIME [MS]", [100, 300], [0.1, 0.3]),
        ("time_us", [100, 300], [1e-4, 3e-4]),
        ("Zeit / µs", [100, 300], [1e-4, 3e-4]),
        ("millis", [100, 300], [0.1, 0.3]),
        ("minutes", [10, 30], [10, 30]),
        ("time", ["2024-03-01T23:59:59.9", "2024-03-02T00:00:00"], [0, 0.1]),
        ("time", ["2024-03-31 01:59:00+01:00", "2024-03-31 03:00:00+02:00"], [0, 60]),
        ("time", ["2024-03-31 01:59:00 UTC+1", "2024-03-31 03:00:00 UTC+2"], [0, 60]),
        ("time", ["31.03.2024 01:59 GMT+01:00", "31.03.2024 03:00 GMT+02:00"], [0, 60]),
        ("time", ["3/10/2024 1:59:00 AM UTC-5", "3/10/2024 3:00:00 AM UTC-4"], [0, 60]),
        ("time", ["Sun Mar 31 2024 01:59:00 GMT+0100 (CET)", "Sun Mar 31 2024 03:00:00 GMT+0200 (CEST)"], [0, 60]),
        ("time", ["2024-03-31 01:59:00 +0100 CET", "2024-03-31 03:00:00 +0200 CEST"], [0, 60]),
        ("time", ["Sun Mar 31 01:59:00 UTC 2024", "Sun Mar 31 02:00:00 UTC 2024"], [0, 60]),
        ("time", ["2024-03-31T05:30:00+05:30", "2024-03-31T00:01:00Z"], [0, 60]),
        ("time", ["20240331T015900+0100", "20240331T030000+0200"], [0, 60]),
        ("date;time", ["2024-03-31;01:59:00 UTC+1", "2024-03-31;03:00:00 UTC+2"], [0, 60]),
        ("time", ["01:59:00+01:00", "03:00:00+02:00"], [0, 60]),
        ("time", ["0 days 00:00:01", "1 days 00:00:01.500000"], [1, 86_401.5]),
        ("time", ["-1 days +23:59:59.900000", "0 days 00:00:00"], [-0.1, 0]),
        ("time", ["0 days", "2 days"], [0, 172_800]),
        ("time", ["23:59:59", "1 day, 0:00:01"], [0, 2]),
        ("time", ["PT0.5S", "P1DT1H1M1S"], [0.5, 90_061]),
        ("time", ["-00:00:02", "00:00:01"], [-2, 1]),
        ("time", ["25:00:00", "49:00:00"], [0, 86_400]),
        ("date", [45362.5, 45362.5 + 1 / 600 / 86_400], [0, pytest.approx(1 / 600, abs=1e-6)]),
        ("date", ["01.03.2024", "02.03.2024"], [0, 86_400]),
        ("date", ["12/03/2024", "13/03/2024"], [0, 86_400]),
        ("date", ["3/12/24 11:00 PM", "3/13/24 1:00 AM"], [0, 7200]),
        ("date", ["01/02/2024 10:00", "01/02/2024 10:01"], [0, 60]),
        ("date [mm/dd/yyyy]", ["01/02/2024", "01/03/2024"], [0, 86_400]),
        ("date", ["31-Mar-2024 10:00:00", "01-Apr-2024 10:00:00"], [0, 86_400]),
        ("date", ["01.03.24", "02.03.24"], [0, 86_400]),
        ("date [yy-mm-dd]", ["24-03-01", "24-03-02"], [0, 86_400]),
        ("day;time", ["1;10:00:00", "3;11:00:00"], [0, 176_400]),
        ("date", [20240229, 20240301], [0, 86_400]),
        ("date", [45362.5, 45362.75], [0, 21_600]),
        ("date;time", ["01.03.2024;23:00", "03.03.2024;01:00"], [0, 93_600]),
        ("time", ["23:59:59,5", "00:00:00,5"], [0, 1]),
        ("time", ["00:59.5", "01:00.5"], [0, 1]),
        ("time [hh:mm]", ["10:00", "10:30"], [0, 1800]),
    ],
)
def test_clocks(read, header, times, expected):
    assert list(read(table(header, times)).time) == expected


@pytest.mark.parametrize(
    ("header", "times", "message"),
    [
        ("date", ["01/02/2024", "01/03/2024"], "day, month or year"),
        ("date", ["24-03-01", "24-03-02"], "year first"),
        ("date", ["2024-03-01", "03/02/2024"], "row 3.*not a date"),
        ("time", [3, 1700000000, 1700000001, 1700000002], "row 2.*clock was set"),
        ("time", ["10:00", "10:30"], "hours and minutes, or"),
        ("time", ["2024-03-01", "soon", "2024-03-03"], "row 3.*not a date"),
        ("time", ["2024-03-01 10:00:00Z", "2024-03-01 11:00:00"], "time zone"),
        ("time", ["2024-03-31 01:59:00 CET", "2024-03-31 03:00:00 CEST"], 'row 2.*"CET".*offset'),
        ("time", ["Sun Mar 10 01:59:00 EST 2024", "Sun Mar 10 03:00:00 EDT 2024"], '"EST"'),
        ("time", ["2024-03-31 01:59:00 Europe/Berlin", "2024-03-31 03:00:00 Europe/Berlin"], '"Europe"'),
        ("time", ["0 days 00:00:01", "later"], "row 3.*not a time"),
        ("time", [45362.91667, 45362.95833], "count of days"),
        ("time [ticks]", [1, 2], "not a unit of time"),
        ("time", [5, 5, 5], "same time"),
        ("year;month", ["2020;1", "2020;2"], "could be any of"),
        ("n;T", ["1;20", "2;21"], "no time column"),
        ("# a\ntime", [*range(50), *range(50)], "row 53: the clock restarts"),
    ],
)
def test_unclear_clocks_are_refused(read, header, times, message):
    with pytest.raises(kb.InputError, match=message):
        read(table(header, times))


def test_unix_time_in_a_frame_loses_nothing(read):
    time = np.arange(1000) / 1000
    np.testing.assert_array_equal(read(pd.DataFrame({"time": 1.7e9 + time, "x": time})).time, time)


@pytest.mark.parametrize(
    ("header", "times", "start", "expected"),
    [
        ("time", [1700000000.1, 1700000001], 1700000000, -0.1),
        ("time", [1700000000.1, 1700000001], "-2", -2),
        ("time [ms]", [500, 600], 100, 0.1),
        ("time", ["2024-03-01 10:00:00", "2024-03-01 11:00:00"], "2024-03-01 09:59:00", -60),
        ("time", ["10:00:00", "11:00:00"], "09:59:00", -60),
    ],
)
def test_the_start_moves_with_the_clock(read, header, times, start, expected):
    assert read(table(header, times), start=start).start == expected


@pytest.mark.parametrize(
    "times",
    [
        ["2024-03-01", "2024-03-03"],
        [1700000000, 1700172800],
        [1700000000000, 1700172800000],
        ["0 days 00:00:00", "2 days 00:00:00"],
        ["10:00:00", "58:00:00"],
    ],
)
@pytest.mark.parametrize("start", [-1, "-1", datetime.timedelta(days=-1)])
def test_a_start_before_the_first_sample_counts_in_the_models_unit(read, times, start):
    record = read(table("time", times), time_unit="day", start=start)
    assert (record.start, *record.time) == (-1, 0, 2)


@pytest.mark.parametrize(
    "start", ["2024-07-01 09:59", datetime.datetime(2024, 7, 1, 9, 59), "2024-07-01T13:59Z", "2024-07-01 14:59 UTC+1"]
)
def test_a_start_is_in_the_files_zone_unless_it_has_its_own(read, start):
    frame = pd.DataFrame({"time": pd.date_range("2024-07-01 10:00", periods=2, tz="America/New_York"), "x": 1.0})
    for source in (frame, frame.set_index("time"), frame.to_csv()):
        record = read(source, start=start)
        assert record.start == -60
        assert record.notes == (
            "Time is in seconds since the first sample, at 2024-07-01 10:00:00-04:00.",
            "The start is 60 s before the first sample.",
        )


def test_a_start_beside_arrays_is_in_their_zone():
    times = pd.date_range("2024-07-01 10:00", periods=2, tz="America/New_York")
    assert kb.Record(times, {"x": [1, 2]}, start=datetime.datetime(2024, 7, 1, 9, 59)).start == -60
    with pytest.raises(kb.InputError, match="the times have none"):
        kb.Record(times.tz_localize(None), {"x": [1, 2]}, start=times[0])
    with pytest.raises(kb.InputError, match=r"row 2.*no zone"):
        kb.Record([times[0], times[1].tz_localize(None)], {"x": [1, 2]})


@pytest.mark.parametrize(
    ("start", "message"),
    [("2024-07-01T08:00Z", "times have none"), ("2024-07-01 09:00 CET", "offset"), ("09:00:00", "ISO")],
)
def test_a_start_that_cannot_be_placed_on_the_files_clock(read, start, message):
    with pytest.raises(kb.InputError, match=message):
        read(table("time", ["2024-07-01 10:00", "2024-07-01 11:00"]), start=start)


def test_every_change_of_time_leaves_a_note(read):
    assert "1700000000" in read(table("time", [1700000000, 1700000001])).notes[0]
    assert "ms to s" in read(table("time [ms]", [1, 2])).notes[0]
    assert 'stays in "h"' in read(table("time [h]", [1, 2])).notes[0]
    assert "sorted" in read(table("time", [2, 1, 3])).notes[0]
    assert "repeat" in read(table("time", [1, 1, 3])).notes[0]
    assert read(table("time [s]", [1, 2])).notes == ()


def test_the_models_unit_of_time(read):
    assert list(read(table("time [min]", [1, 2]), time_unit="s").time) == [60, 120]
    assert list(read(table("time [ms]", [1, 2]), time_unit="ms").time) == [1, 2]
    assert list(read(table("Time", [0, 43_200]), time_column="Time [s]", time_unit="d").time) == [0, 0.5]
    with pytest.raises(kb.InputError, match="--time_unit=s"):
        read(table("time [min]", [1, 2]), [kb.Output("x", unit="m/s")])


def test_sample_time(read):
    record = read("x,y\n1,1\n,\n3,1\nTotal,2\n", sample_time=0.5)
    np.testing.assert_equal([record.time, record.outputs["x"]], [[0, 0.5, 1], [1, np.nan, 3]])
    with pytest.raises(kb.InputError, match=r"row 3.*lost sample"):
        read("x\n1\n\n3\n", sample_time=0.5)
    with pytest.raises(kb.InputError, match="positive"):
        read("x\n1\n", sample_time=0)
