"""Wide tables, COMSOL's exports, Parquet, gzip, and tables too long to be parsed row by row."""

import gzip

import numpy as np
import pandas
import pytest
from data.known import STACK, T, X, Y, assert_stack, long_table
from hypothesis import given, settings
from hypothesis import strategies as st

import vsi_fenicsx as vsi
from vsi_fenicsx.data.tables import blocks, samples

LINE = STACK[:, 0]  # (t, x)


def write_wide(path, corner, heading, delimiter=","):
    rows, columns, values = (X, T, LINE.T) if corner[0] in "xd" else (T, X, LINE)
    lines = [[corner, *map(heading.format, columns)]]
    lines += [list(map(str, [row, *cells])) for row, cells in zip(rows, values, strict=True)]
    text = "\n".join(map(delimiter.join, lines))
    path.write_text(text.replace(".", ",") if delimiter == ";" else text)


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    ("corner", "heading"),
    [
        ("x", "{}"),
        ("x (mm)", "{:g} s"),
        ("depth", "t={}"),
        ("x", "t_{}"),
        ("t", "{:g}"),
        ("Time [s]", "x = {} mm"),
        ("time_s", "u(x={})"),
        ("t", "{:g}mm"),
    ],
)
def test_wide_tables(tmp_path, corner, heading, delimiter):
    write_wide(tmp_path / "a.csv", corner, heading, delimiter)
    assert_stack(vsi.load(tmp_path / "a.csv"), LINE, axes=[X])


@pytest.mark.parametrize(
    ("corner", "heading", "message"),
    [
        ("", "{}", "no header|rows are times or positions"),
        ("t", "{} s", "not values of x"),
        ("t", "T{:.0f}", "head each column"),
        ("t", "x{:.0f}", "head each column"),
        ("x", "{:.0f}.0", "more than one column"),
    ],
)
def test_wide_tables_that_leave_a_doubt(tmp_path, corner, heading, message):
    write_wide(tmp_path / "a.csv", corner or " ", heading)
    with pytest.raises(vsi.InputError, match=message):
        vsi.load(tmp_path / "a.csv")


def test_headings_in_several_units(tmp_path):
    (tmp_path / "a.csv").write_text("x,0,30 s,2 min\n0,1,2,3\n1,4,5,6\n")
    assert vsi.load(tmp_path / "a.csv").times.tolist() == [0, 30, 120]


def comsol(delimiter, columns, nodes=30):
    facts = {"Model": "a.mph", "Dimension": 2, "Nodes": nodes, "Expressions": len(columns)}
    sign = ":   " if delimiter == " " else ","
    lines = [f"% {key}{sign}{value}" for key, value in {**facts, "Length unit": "mm"}.items()]
    lines.append("% " + delimiter.join(["X", "Y", *columns]))
    rows = np.column_stack([a.ravel() for a in (*np.meshgrid(X, Y), *columns.values())])
    return "\n".join([*lines, *(delimiter.join(map(str, row)) for row in rows)]) + "\n"


@pytest.mark.parametrize("delimiter", " ,")
def test_comsol(tmp_path, delimiter):
    path, columns = tmp_path / "a.txt", {}
    for t, image in zip(T, STACK, strict=True):
        columns |= {f"c (mol/m^3) @ t={t:g}": image, f"T (K) @ t={t:g}": image // 2}
    path.write_text(comsol(delimiter, columns))
    data = vsi.load(path)
    assert_stack(data, name="c")
    assert_stack(data, STACK // 2, name="T")
    assert data.units == {"x": "mm", "y": "mm", "c": "mol/m^3", "T": "K"}
    path.write_text(comsol(delimiter, columns, nodes=31))
    with pytest.raises(vsi.InputError, match="30 of its 31 rows"):
        vsi.load(path)


@pytest.mark.parametrize("delimiter", " ,")
def test_a_comsol_sweep_is_several_experiments(tmp_path, delimiter):
    columns = {f"c @ t={t}, k={k}": STACK[i] // k for k in (1, 2) for i, t in enumerate(T)}
    (path := tmp_path / "a.txt").write_text(comsol(delimiter, columns))
    with pytest.raises(vsi.InputError, match='--group "k"'):
        vsi.load(path)
    assert_stack(vsi.load_experiments(path, group="k")[1], STACK // 2)


@pytest.mark.parametrize("name", ["a.parquet", "a.csv.gz"])
def test_packed_tables(tmp_path, name):
    table, path = long_table().sample(frac=1, random_state=0), tmp_path / name
    table.set_index(["t", "x"]).to_parquet(path) if name == "a.parquet" else table.to_csv(path)
    assert_stack(vsi.load(path))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(vsi.InputError, match="cut short"):
        vsi.load(path)


@pytest.mark.parametrize("clock", ["hour", "Time (h)", "t_h"])
def test_a_capital_t_is_a_temperature_beside_a_clock(tmp_path, clock):
    table = long_table().rename(columns={"t": clock, "u": "T"})
    table.to_csv(tmp_path / "a.csv", index=False)
    data = vsi.load(tmp_path / "a.csv")
    assert_stack(data, name="T")
    assert data.units == {"t": "h"}
    table.rename(columns={clock: "when"}).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(vsi.InputError, match="--time"):
        vsi.load(tmp_path / "a.csv")


def outcome(path):
    try:
        data = vsi.load(path)
    except vsi.InputError as error:
        return str(error)
    return str([(data.sites(i).tolist(), data.read("u", i).tolist()) for i in range(3)])


FAULTS = ["", "\n", "# note\n", "a,1,2\n", "a,1,2,3,4\n", "a,1,0.5,\n", "a,1,0.5,NA\n", ",,,\n"]
FAULTS += ["a,1,0.5,1x\n", '"a\nb",1,0.5,7\n', "a,1,0.5,1_0\n", "note,t,x,u\n", "a,1,0.5,True\n"]
FAULTS += ["a,1,0.5,1\x007\n", 'a,1,0.5,"1,234.5"\n', "a,1, 0.5 ,1D3\n", "a,1,0.5,0x10\n"]


@pytest.mark.parametrize("fault", FAULTS)
@settings(max_examples=4)
@given(
    place=st.sampled_from([5, 199, 200, 250, 301]),
    ending=st.sampled_from(["\n", "\r\n"]),
    title=st.sampled_from(["", 'A "3" plate\n\n']),
    packed=st.booleans(),
)
def test_pandas_changes_no_outcome(tmp_path_factory, fault, place, ending, title, packed):
    values = np.random.default_rng(place).normal(size=300).tolist()
    lines = ["note,t,x,u\n", *(f"a,{i // 100},{i % 100},{u!r}\n" for i, u in enumerate(values))]
    lines.insert(place, fault)
    content = (title + "".join(lines)).replace("\n", ending).encode()
    path = tmp_path_factory.mktemp("long") / ("a.csv.gz" if packed else "a.csv")
    path.write_bytes(gzip.compress(content) if packed else content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_BLOCK_CHARACTERS", 900)
        quick = outcome(path)
        patch.setattr(blocks, "tidy_columns", lambda *_: None)
        assert quick == outcome(path)


@given(order=st.permutations("txy"), rising=st.lists(st.booleans(), min_size=3, max_size=3))
def test_rows_from_any_nested_loops(order, rising):
    assert_stack(vsi.load(long_table().sort_values(order, ascending=rising)))


def test_many_scattered_rows_keep_their_values(monkeypatch):
    monkeypatch.setattr(samples, "_BATCH", 900)
    table = long_table().sample(1000, replace=True, random_state=0)
    table[["x", "y", "u"]] = np.random.default_rng(0).random((1000, 3))
    data = vsi.load(table)
    expected = table[table.t == T[2]].sort_values("x")[["x", "y", "u"]]
    np.testing.assert_array_equal(np.column_stack([data.sites(2), data.read("u", 2)]), expected)
    # Rows that come a frame at a time keep their order, and a repeat is still found.
    table = table.sort_values("t")
    data, expected = vsi.load(table), table[table.t == T[2]][["x", "y", "u"]]
    np.testing.assert_array_equal(np.column_stack([data.sites(2), data.read("u", 2)]), expected)
    with pytest.raises(vsi.InputError, match="duplicates"):
        vsi.load(table.iloc[[*range(1000), 999]])


def test_many_shuffled_rows_find_their_grid():
    t, x = (each.ravel() for each in np.mgrid[:200, :200] / 10)
    data = vsi.load(pandas.DataFrame({"t": t, "x": x, "u": t - x}).sample(frac=1, random_state=0))
    np.testing.assert_array_equal(data.read("u", 7), 0.7 - x[:200])


def test_a_small_t_beside_a_clock_is_not_guessed(tmp_path):
    rows = [f"{hour},{x},{20 + (hour + x) // 2}" for hour in range(3) for x in range(9)]
    (path := tmp_path / "a.csv").write_text("\n".join(["hour,x,t", *rows]))
    with pytest.raises(vsi.InputError, match='--time.*--fields "T=t"'):
        vsi.load(path)
    data = vsi.load(path, time="hour", fields="T=t")
    assert data.times.tolist() == [0, 1, 2] and data.read("T", 2)[-1] == 25


def test_a_wide_table_with_remarks_and_wide_brackets(tmp_path):
    (path := tmp_path / "a.csv").write_text("t （s）,x=0,x=2,Remarks\n0,1,2,dry\n5,3,4,\n")
    data = vsi.load(path)
    assert data.units == {"t": "s"} and data.read("u", 1).tolist() == [3, 4]


def test_matrices_of_different_sizes_are_no_series(tmp_path):
    for width in (10, 11):
        np.savetxt(tmp_path / f"{width}.csv", np.eye(width), delimiter=",")
    with pytest.raises(vsi.InputError, match="differ in their size"):
        vsi.load(tmp_path, spacing=1, frame_interval=1)
