"""A data logger's file, with a column for each sensor, whose positions only the user knows."""

import re
import shlex
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vsi_fenicsx as vsi

HEADER = "Time (s),CH1 (degC),CH2 (degC),CH3 (degC)"
READINGS = ["20.5,21.25,19", "20.75,21.5,19.5", "21,22.5,-0.5", "21.5,23,20.25"]
POSITIONS = "8,3,20"
VALUES = np.array([row.split(",") for row in READINGS], dtype=float)[:, [1, 0, 2]]
NAMES = ("CH2 (degC)", "CH1 (degC)", "CH3 (degC)")


def log(heading="Time (s)", times=(0, 2, 4, 6)):
    rows = [f"{moment},{row}" for moment, row in zip(times, READINGS, strict=True)]
    return "\n".join([HEADER.replace("Time (s)", heading), *rows]) + "\n"


def with_column(heading, cells, text=None, first=False):
    pairs = zip([heading, *cells], (text or log()).splitlines(), strict=True)
    return "".join(f"{cell},{row}\n" if first else f"{row},{cell}\n" for cell, row in pairs)


def german(text):
    return text.replace(",", ";").replace(".", ",")


def values(data):
    return np.array([data.read(data.names[0], frame) for frame in range(len(data.times))])


def assert_clean(data):
    assert data.times.tolist() == [0, 2, 4, 6]
    assert data.axes[0].tolist() == [3, 8, 20]
    np.testing.assert_array_equal(values(data), VALUES)


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, positions=POSITIONS, **options):
        (path := tmp_path / "log.csv").write_text(content)
        return vsi.load(path, positions=positions, **options)

    return write_and_load


CLEAN = log()
MIDNIGHT = ["23:59:57.5", "23:59:59.5", "00:00:01.5", "00:00:03.5"]
WHOLE = ["23:59:57", "23:59:59", "00:00:01", "00:00:03"]


def dated(before, after, between=" "):
    return [(before if clock > "1" else after) + between + clock for clock in MIDNIGHT]


VARIANTS = {
    "clean": CLEAN,
    "titles": "Bar 3, copper, heated, by Jo, at home\nInterval,2\n\n" + CLEAN,
    "titles that name coordinates": "Date,2024-03-01,Time,12:00,Depth,5\n" + CLEAN,
    "settings for each channel": "Channel,1,2,3\nGain,1.5,1.5,1.5\n" + CLEAN,
    "a line below the header": CLEAN.replace("\n0,", "\nLogging started\n0,"),
    "footers": CLEAN + "\nMean,20.9,22.1,14.6\n4 samples\nStopped, by, the, user, at, noon\n",
    "an event": CLEAN.replace("\n4,", "\nHeater on\n4,"),
    "a row cut off": CLEAN + "8,21.5,2",
    "a second header": CLEAN.replace("\n4,", f"\n{HEADER}\n4,"),
    "a row written twice": CLEAN + CLEAN.splitlines()[-1],
    "newest first": "\n".join([HEADER, *CLEAN.splitlines()[:0:-1]]),
    "decimal commas": german("Logger 7\n" + CLEAN + "End\n"),
    "tabs": "Time, place, x and y\n" + CLEAN.replace(",", "\t"),
    "spaced signs": CLEAN.replace("-0.5", "- 0.5").replace(",21,", ",+ 21,"),
    "sample numbers": with_column("No.", "1234", first=True) + "Mean,3,20.9,22.1,14.6\n",
    "sample numbers by any name": with_column("Messung", "5678", first=True),
    "text": with_column("Remark", ["", "", "", "2 fans"]),
    "a status": with_column("Alarm 1", "0010", with_column("Status", ["OK"] * 4, first=True)),
    "an unwritten last column": CLEAN.replace("CH3 (degC)", "CH3 (degC),Comment"),
    "clock": log("Time", MIDNIGHT),
    "clock with decimal commas": german(log("Uhrzeit", MIDNIGHT)),
    "twelve hours": log("Time", ["11:59:57 AM", "11:59:59 AM", "12:00:01 PM", "12:00:03 PM"]),
    "minutes": log("Time", ["59:57.5", "59:59.5", "00:01.5", "00:03.5"]),
    "stated minutes": log("Time (mm:ss)", ["00:57", "00:59", "01:01", "01:03"]),
    "a stopwatch": log("Elapsed", ["47:59:57", "47:59:59", "48:00:01", "48:00:03"]),
    "iso": log("When", dated("2024-02-29", "2024-03-01", "T")),
    "summer time": log(
        "When",
        [f"2024-03-31T01:59:{s}+01:00" for s in (57, 59)]
        + [f"2024-03-31T03:00:0{s}+02:00" for s in (1, 3)],
    ),
    "two columns": log("Date,Time", dated("2023-12-31", "2024-01-01", ",")),
    "day first": log("Date,Time", dated("01/02/2024", "02/02/2024", ",")),
    "month first": log("Date/Time", dated("2/1/24", "2/2/24")),
    "points": log("Datum,Zeit", dated("31.12.2023", "01.01.2024", ",")),
    "named months": log("Stamp", dated("29-Feb-2024", "01-Mar-2024")),
    "milliseconds apart": log("Time,ms", [f"{clock},0" for clock in WHOLE]),
    "a clock with no heading": log("", WHOLE),
    "settings that name the time": "X_Dimension,Time,Time,Time\n" + log("X_Value (s)"),
    "units that name the time": log("Date&Time", WHOLE).replace(
        "\n2", "\nTime,degC,degC,degC\n2", 1
    ),
    "two clocks": with_column("Clock", WHOLE, first=True),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_result(load, name):
    data = load(VARIANTS[name])
    assert_clean(data)
    assert data.sensor_names == NAMES
    assert data.units == {"t": "s", "u": "degC"}


@pytest.mark.parametrize("name", sorted(set(VARIANTS) - {"titles that name coordinates", "tabs"}))
def test_missing_positions_show_flags_that_work(load, name):
    with pytest.raises(vsi.InputError) as refusal:
        load(VARIANTS[name], None)
    flags = shlex.split(re.search(r"--sensors .* --positions \S+", str(refusal.value))[0])
    assert load(VARIANTS[name], flags[3], sensors=flags[1]).sensor_names == tuple(sorted(NAMES))


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("Time,a,b,c\nmin,°C,°C,°C", {"t": "min", "u": "°C"}),
        ("time/ms,a/K,b/K,c/K", {"t": "ms", "u": "K"}),
        ("t,a (V),b (mV),c (V)", {}),
        ("t,1,2,3", {}),
        ("t,T (K),T (K),T (K)", {"u": "K"}),
        ('"TOA5","site","CR6"\nTIMESTAMP,a,b,c\nsec,V,V,V\n,Avg,Avg,Avg', {"t": "s", "u": "V"}),
    ],
)
def test_units_come_from_the_headers(load, header, units):
    data = load(CLEAN.replace(HEADER, header))
    assert_clean(data)
    assert data.units == units


@pytest.mark.parametrize(
    ("positions", "unit"),
    [("8mm,0.3cm,0.02m", "mm"), ("8, 3, 20 um", "µm"), (np.array([8, 3, 20]), None)],
)
def test_positions_may_have_units(load, positions, unit):
    data = load(CLEAN, positions)
    assert_clean(data)
    assert data.units.get("x") == unit


@pytest.mark.parametrize("sensors", ["CH?", "ch?", "CH1,CH2,CH3", ["?(degC)"], "CH3,CH1,C?2"])
def test_sensors_are_chosen_in_the_order_of_their_columns(load, sensors):
    data = load(with_column("Supply (V)", "5545"), sensors=sensors, fields="T")
    assert_clean(data)
    assert (data.names, data.sensor_names) == (("T",), NAMES)


def test_sensors_are_chosen_where_headings_give_the_positions(load):
    text = with_column("Supply", "5545", CLEAN.replace(HEADER, "t,x=8,x=3,x=20"))
    assert_clean(load(text, None, sensors="x=?"))
    assert load(text, None, sensors="x=8,x=20").axes[0].tolist() == [8, 20]


@pytest.mark.parametrize("mark", ["", "NaN", "OPEN", "---", "+OVER", "Err 3", "9.9E+37", "-999"])
def test_marks_are_gaps(load, mark):
    expected = VALUES.copy()
    expected[0, 0] = np.nan
    np.testing.assert_array_equal(
        values(load(CLEAN.replace("21.25", mark), missing=-999)), expected
    )


@pytest.mark.parametrize("sign", ".,")
def test_three_decimals_are_not_thousands(load, sign):
    text = "t;a;b\n0;20.125;21.250\n".replace(".", sign)
    assert values(load(text, "0,1")).tolist() == [[20.125, 21.25]]
    assert values(load(text, "0,1", decimal=".,".replace(sign, ""))).tolist() == [[20125, 21250]]


def test_a_dead_channel_may_have_a_position_or_none(load):
    text = with_column("CH4 (degC)", ["OPEN"] * 4)
    assert_clean(load(text))
    data = load(text, "8,3,20,1")
    assert data.sensor_names[0] == "CH4 (degC)" and np.isnan(values(data)[:, 0]).all()


@pytest.mark.parametrize(("rate", "error"), [(4, 1e-9), (2.5, 0.4), (1.25, 0.8)])
def test_a_coarse_clock_is_spread(load, rate, error):
    true = 0.5 + np.arange(41) / rate
    rows = [f"12:00:{int(t):02},{i},{-i}" for i, t in enumerate(true)]
    text = "\n".join(["Time,a,b", *rows])
    data = load(text, "0,1")
    assert data.times == pytest.approx(true, abs=error)
    assert np.diff(data.times) == pytest.approx(1 / rate, rel=0.02)
    assert values(data)[:, 0].tolist() == list(range(41))
    assert load(text, "0,1", average=True).times.tolist() == list(range(int(true[-1]) + 1))


def test_rows_may_only_be_counted(load):
    text = log("Sample", "1234") + "Mean,1,2,3\n"
    with pytest.raises(vsi.InputError, match="--time.*--frame-interval"):
        load(text)
    assert_clean(load(text, frame_interval="2s"))


def test_runs_and_conditions(load, tmp_path):
    first, second = (with_column("dose", [dose] * 4) for dose in (1, 2))
    data = load(first + second, where="dose=2,x>3,Time>0")
    np.testing.assert_array_equal(values(data), VALUES[1:, 1:])
    assert data.sensor_names == NAMES[1:]
    runs = vsi.load_experiments(tmp_path / "log.csv", positions=POSITIONS, group="dose")
    assert [run.sensor_names for run in runs] == [NAMES, NAMES]
    assert_clean(runs[1])


def test_names_follow_the_samples(load):
    assert vsi.coarsen(load(CLEAN), 2).sensor_names == NAMES[::2]
    assert load("t,x,u\n0,0,1\n0,1,2\n", None).sensor_names == ()


DAILY = [f"0{day}/02/2024" for day in range(1, 5)]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"positions": "1,2"}, "2 positions for 3 sensors, 'CH1"),
        (with_column("V", "5545"), {}, r'3 positions for 4 .*--sensors "CH\?"'),
        (CLEAN, {"positions": "7mm,0.7cm,9mm"}, "7 is repeated"),
        (CLEAN, {"positions": "1mm,2cm,3"}, "each position its own"),
        (CLEAN, {"positions": "1s,2s,3s"}, "no unit, or one of"),
        (CLEAN, {"positions": "1;2;3"}, "commas between"),
        (CLEAN, {"positions": [1, 2, np.nan]}, "finite"),
        (CLEAN, {"sensors": "TC?"}, "'TC.' matches no column.*'CH1"),
        (CLEAN, {"fields": "a,b"}, "one field"),
        (CLEAN, {"coords": "CH1"}, "--coords and --positions"),
        (CLEAN.replace("22.5", "22.5.1"), {}, "line 4: '22.5.1'"),
        (CLEAN.replace("22.5", "22,5"), {}, "line 4: the row has 5 cells"),
        (CLEAN + CLEAN, {}, "line 7: the time goes back"),
        (
            CLEAN + "Time (s),CH2 (degC),CH1 (degC),CH3 (degC)\n8,1,2,3\n",
            {},
            "line 6: a new header",
        ),
        (log("Time", [*WHOLE[:3], "00:61:03"]), {}, "line 5.*'00:61:03'"),
        (log("Time", WHOLE[:1] * 4), {}, "same time.*--frame-interval"),
        (log("Time", ["noon"] * 4), {}, "line 2.*'noon'.*--time"),
        ("t,a,b,c\n0,OPEN,OPEN,OPEN\n", {}, "no column of numbers"),
        (log("Date", DAILY), {}, "day or the month first"),
        ("t,x,u\n0,0,1\n0,1,2\n", {"positions": "1,2"}, "positions in the column 'x'"),
        ("t,r,u\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n", {"positions": None}, "--coords"),
    ],
)
def test_faults_are_named(load, content, options, message):
    with pytest.raises(vsi.InputError, match=message):
        load(content, **options)


MOMENTS = [datetime(2024, 2, 29, 23, 59, 57) + timedelta(seconds=2 * i) for i in range(4)]
CLOCKS = {
    "seconds": {"Time (s)": [0, 2, 4, 6]},
    "moments": {"Logged": MOMENTS},
    "apart": {"Date": list(map(datetime.date, MOMENTS)), "Time": list(map(datetime.time, MOMENTS))},
    "midnights": {
        "Date": [datetime.combine(date(m.year, m.month, m.day), time()) for m in MOMENTS],
        "Time": WHOLE,
    },
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_dataframes_parquet_and_workbooks(tmp_path, clock):
    table = pandas.DataFrame(CLOCKS[clock] | dict(sorted(zip(NAMES, VALUES.T, strict=True))))
    table.to_parquet(tmp_path / "log.parquet")
    book = openpyxl.Workbook()
    for row in (["Bar 3"], list(table), *table.itertuples(index=False), ["End"]):
        book.active.append(list(row))
    book.save(tmp_path / "log.xlsx")
    indexed = table.set_index(table.columns[0])
    for source in (table, indexed, tmp_path / "log.parquet", tmp_path / "log.xlsx"):
        data = vsi.load(source, positions=[8, 3, 20])
        assert_clean(data)
        assert (data.sensor_names, data.units) == (NAMES, {"t": "s", "u": "degC"})


@given(
    seed=st.integers(0, 10**6),
    count=st.sampled_from([5, 40, 260]),
    delimiter=st.sampled_from(",;\t"),
    clock=st.sampled_from(["%H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S.%f", "%d/%m/%Y|%H:%M:%S.%f"]),
    title=st.sampled_from(["", "Logger|7\nStarted|12:00\n\n"]),
    footer=st.sampled_from(["", "End of log\n"]),
)
def test_any_log_survives(tmp_path_factory, seed, count, delimiter, clock, title, footer):
    rng = np.random.default_rng(seed)
    positions = rng.permutation(50)[: rng.integers(2, 7)] - 9.5
    seconds = np.cumsum(rng.integers(1, 9000, count)) / 1000
    readings = rng.normal(size=(count, len(positions)))
    readings[1:][rng.random(readings[1:].shape) < 0.1] = np.nan
    names = [f"TC{i}" for i in range(len(positions))]
    lines = ["|".join(["Scan", *["Date"] * ("|" in clock), "Time", *names, "State"])]
    for i, row in enumerate(readings.tolist()):
        moment = MOMENTS[0] + timedelta(seconds=seconds[i])
        cells = [repr(value).replace("nan", rng.choice(["", "OPEN", "---"])) for value in row]
        lines.append("|".join([str(i), moment.strftime(clock), *cells, "OK"]))
    text = (title + "\n".join(lines) + "\n" + footer).replace("|", delimiter)
    path = tmp_path_factory.mktemp("log") / "a.txt"
    path.write_text(text.replace(".", ",") if delimiter == ";" else text)
    data, rising = vsi.load(path, positions=positions), np.argsort(positions)
    assert data.times == pytest.approx(seconds - seconds[0], abs=1e-6)
    assert data.sensor_names == tuple(names[i] for i in rising)
    np.testing.assert_array_equal(data.axes[0], positions[rising])
    np.testing.assert_array_equal(values(data), readings[:, rising])


SCRIPT = """
import vsi_fenicsx as vsi
from mpi4py import MPI
data = vsi.load("log.csv", positions="8,3,20")
found = data.sensor_names, data.times.tolist(), data.read("u", 2).tolist()
vsi.print(MPI.COMM_WORLD.allgather(found))
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_every_rank_gets_the_same(tmp_path, run_python, run_vsi, ranks):
    (tmp_path / "log.csv").write_text(VARIANTS["two columns"])
    done = run_python("-c", SCRIPT, ranks=ranks)
    assert done.stdout.strip() == str([(NAMES, [0.0, 2.0, 4.0, 6.0], VALUES[2].tolist())] * ranks)
    done = run_vsi("inspect", "log.csv", "--positions", "-1,2", ranks=ranks)
    assert done.returncode and done.stderr.count("2 positions for 3 sensors") == 1
    assert "Traceback" not in done.stderr


def test_the_aluminium_bar(shared):
    path = shared / "public/aluminium_60s.csv"
    data = vsi.load(path, sensors="thermistor_?", positions=range(3, 39, 5))
    expected = np.loadtxt(path, delimiter=",", skiprows=4)
    np.testing.assert_array_equal(data.times, expected[:, 0])
    np.testing.assert_array_equal(values(data), expected[:, 3:])
    assert data.units == {"t": "s", "u": "C"}
    with pytest.raises(vsi.InputError, match=r'--sensors "thermistor_\?" --positions'):
        vsi.load(path)
