import contextlib
import gzip

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import kbinn_tf as kb
from kbinn_tf.base import limits

PLAIN = "time,x\n0,1.5\n0.5,-2.25\n1,1234.5\n"
ROWS = PLAIN.partition("\n")[2]
QUICK = settings(
    max_examples=100, derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
FORMS = {
    "plain": PLAIN,
    "no last newline": PLAIN.strip(),
    "windows": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": PLAIN.replace("\n", "\r"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": ("Prüfstand 3\n" + PLAIN).encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode()),
    "semicolons": PLAIN.replace(",", ";").replace(".", ","),
    "semicolons and points": PLAIN.replace(",", ";"),
    "tabs and commas": PLAIN.replace(",", "\t").replace(".", ","),
    "spaces and commas": PLAIN.replace(",", " ").replace(".", ","),
    "declared separator": "sep=|\n" + PLAIN.replace(",", "|"),
    "aligned": "  time [s]   x [m]\n   0    1.5\n 0.5  -2.25\n   1 1234.5\n",
    "savetxt": "# time x\n" + ROWS.replace(",", " "),
    "quoted commas": '"time","x"\n"0","1,5"\n"0,5","-2,25"\n"1","1234,5"\n',
    "thousands": 'time,x\n0,1.5\n0.5,-2.25\n1,"1,234.5"\n',
    "german thousands": "time;x\n0;1,5\n0,5;-2,25\n1;1.234,5\n",
    "typography": "time;x\n0;1,5\n0,5;−2,25\n1;1\u202f234,5\n",
    "fortran": "time x\n0 1.5D0\n0.5 -2.25D+00\n1 1.2345D3\n",
    "capitals": " TIME , X \n" + ROWS,
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "trailing separators in the rows": "time,x\n" + ROWS.replace("\n", ",\n"),
    "empty rows": "\n\ntime,x\n\n0,1.5\n,\n0.5,-2.25\n\n1,1234.5\n,\n\n",
    "comments": "# by me, at 12:00\ntime,x\n0,1.5\n# pause, 3\n0.5,-2.25\n1,1234.5\n# end\n",
    "settings above": "Model,DS1054\nTime,12:00:01\nRate,1000\nPoints,3\n\n" + PLAIN,
    "long preamble": "".join(f"setting {n},{n}\n" for n in range(200)) + PLAIN,
    "units row": "time,x\ns,m\n" + ROWS,
    "three header rows": '"TOA5","site",1\n"time","x"\n"s","m"\n"","Smp"\n' + ROWS,
    "repeated header": "time,x\n0,1.5\ntime,x\n0.5,-2.25\n1,1234.5\n",
    "footer": PLAIN + "End of log\n",
    "totals": PLAIN + "Total,1233.75\n",
    "index column": ",time,x\n0,0,1.5\n1,0.5,-2.25\n2,1,1234.5\n",
    "remarks": 'time,note,x\n0,"a, b",1.5\n0.5,"two\nlines",-2.25\n1,5" pipe,1234.5\n',
    "last row cut short": "time,x,y\n0,1.5,1\n0.5,-2.25,1\n1,1234.5,1\n1.5,12",
    "old header in a comment": "#x,time\n" + PLAIN,
    "labview": "Date\t2024/01/02\nX_Value\tx\tComment\n" + ROWS.replace(",", "\t").replace(".", ","),
    "power loss": PLAIN + "\0\0\0\0\0\0",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_record(read, form):
    record = read(FORMS[form])
    assert list(record.time) == [0, 0.5, 1]
    assert list(record.outputs["x"]) == [1.5, -2.25, 1234.5]
    assert record.name == "log.csv"


@pytest.mark.parametrize("cell", ["", " ", "NaN", "nan", "NA", "#N/A", "n/a", "null", "-", "9.9E37"])
def test_missing_samples(read, cell):
    np.testing.assert_equal(read(f"x,time\n{cell},0\n2,1\n{cell},2\n").outputs["x"], [np.nan, 2, np.nan])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# title\ntime,x\n0,1\n\n1,oops\n2,3\n", 'row 5, column "x": "oops" is not a number'),
        ("time,x\n0,oops\n1,2\n", 'row 2, column "x"'),
        ("time,x\n0,1\n1,oops\n", 'row 3, column "x"'),
        ("x,time\n1,0\n#DIV/0!,1\n1,2\n", 'row 3, column "x"'),
        ("time,x\n0,1\n1,1_0\n", 'row 3, column "x"'),
        ("time,x\n0,1\n1,10²\n", 'row 3, column "x"'),
        ("time,x\n0,1\n1,1\x002\n", 'row 3, column "x"'),
        ("time,x\n0,1\n1,inf\n", "row 3.*infinite"),
        ("time,x\n0,1\n,2\n2,3\n", "row 3.*no time"),
        ("time,x\n0,0,1,5\n0,5,2,5\n", "row 2: 4 cells under 2 titles"),
        ("time,x,\n0,1,\n1,2,5,\n", "row 3: 4 cells"),
        ("time x y\n0 1 2\n1 2\n2 3 4\n", "row 3: 2 cells under 3 titles"),
        ("time;x\n0;1,5\n1;2.5\n", 'row 3, column "x".*decimal mark'),
        ("time;x\n0;1.234\n1;2.345\n", "decimals or thousands"),
        ("time\tx\n0\t1,234\n1\t2,345\n", "decimals or thousands"),
        ("time;x\n0,5;1.234\n1,5;2.345\n", "decimals or thousands"),
        ('time,x,note\n0,1,"open\n1,2,a\n2,3,b\n', "quotation mark"),
        ("# time,x [m]\n0,1\n# time,x [mm]\n1,2\n", "row 3: a second header"),
        ("time,y,time.1,x\n0,1,5,2\n", "the time could be any of"),
        ("time,x,x\n0,1,2\n", "Rename all but one"),
        ("time,x\n0,\n1,\n", 'column "x" is empty'),
        ("0,1\n1,2\ntime,x\n2,3\n", "samples above the header"),
        ("Time,Theta,Torque\n0,1,2\n", 'no column for the output "x". It has: Time, Theta, Torque. .*x=Theta'),
        ("Time,Theta\ns,rad\n0,1\n", "It has: Time, Theta"),
        ("x\n1\n2\n", "no time column.*--sample_time"),
        ("0,1\n1,2\n", "no header"),
        ("time,x\n", "no rows"),
        ("", "empty"),
        (bytes(range(256)) * 3 + bytes(9) + b"1", "not text"),
        pytest.param("time,x" + ",y" * limits.MAX_COLUMNS + "\n0,1\n", "the limit is", id="wide"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place(read, content, message):
    with pytest.raises(kb.InputError, match=message):
        read(content)


def test_the_row_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 2)
    with pytest.raises(kb.InputError, match="3 rows; the limit is 2"):
        read(PLAIN)


def test_the_decimal_mark_can_be_stated_or_follow_from_the_file(read):
    assert list(read("time;x\n0;1.234\n1;2.345\n", decimal=".").outputs["x"]) == [1.234, 2.345]
    assert list(read("time;x\n0;1.234\n1;2.345\n", decimal=",").outputs["x"]) == [1234, 2345]
    assert list(read("time;x\n0,5;1,234\n1,5;2,345\n").outputs["x"]) == [1.234, 2.345]
    assert list(read("time;x\n0,5;999\n1,5;1.001\n").outputs["x"]) == [999, 1001]


def test_columns_without_names_go_by_number(read):
    record = read("0,1,2\n1,2,3\n2,3,4\n", columns={"x": 3}, time_column=1)
    assert list(record.outputs["x"]) == [2, 3, 4]


def test_an_oscilloscope_names_its_channels_by_number(read):
    content = "x-axis,1,2\nsecond,Volt,Volt\n-1E-03,+1E+00,+2E+00\n+0E+00,+2E+00,+3E+00\n"
    record = read(content, [kb.Output("x", unit="mV")], columns={"x": "2"})
    assert (list(record.time), list(record.outputs["x"])) == ([-0.001, 0], [2000, 3000])


@pytest.mark.parametrize(
    ("name", "encoding"), [("Größe", "cp1252"), ("угол", "cp1251"), ("角度", "cp932"), ("Größe", "cp850")]
)
def test_names_in_a_code_page(read, name, encoding):
    assert list(read(f"time,{name}\n0,1\n1,2\n".encode(encoding), columns={"x": name}).outputs["x"]) == [1, 2]


@pytest.mark.parametrize("encoding", ["cp1252", "cp850", "mac_roman", "cp932", "gbk"])
def test_units_in_a_code_page(read, encoding):
    record = read("time,x (°C)\n0,1\n".encode(encoding), [kb.Output("x", unit="K")])
    assert record.outputs["x"][0] == pytest.approx(274.15)


def test_text_far_down_a_long_file_is_found(read):
    content = "time;x\n" + "".join(f"{n};0,5\n" for n in range(300_000)) + "300000;?\n300001;1\n"
    with pytest.raises(kb.InputError, match="row 300002"):
        read(content)


@QUICK
@given(
    # Instruments' markers for a missing sample, such as 9.9e37, are meant not to come back.
    st.lists(st.floats(allow_infinity=False).filter(lambda v: not 9e36 < abs(v) < 4e38), min_size=1, max_size=8),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", "|."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "Run 7\n", "# µ = 3, x = 4\n\n"]),
)
def test_numbers_come_back_exactly(read, values, marks, encoding, title):
    values = [*values, 0.25]
    rows = [f"{index}{marks[0]}{repr(value).replace('.', marks[1])}\n" for index, value in enumerate(values)]
    record = read(f"{title}t{marks[0]}x\n{''.join(rows)}".encode(encoding))
    np.testing.assert_equal(record.outputs["x"], values)


@QUICK
@given(st.lists(st.sampled_from([*'012,,;.\n\n\n\t "#-:e', "time", "x", "[ms]", "2024-01-02", "1/2/24"]), max_size=30))
def test_nothing_but_an_input_error_is_raised(read, pieces):
    for header in ("", "time,x\n", "date;time;x\n"):
        with contextlib.suppress(kb.InputError):
            read(header + "".join(pieces))
