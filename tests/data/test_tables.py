"""Long-format tables as people and spreadsheets save them, and scattered points."""

import random

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vsi_fenicsx as vsi

CLEAN = "t,x,u\n0,0,0.5\n0,1.5,-1.25\n0,1000,1234.5\n0.5,0,2e-3\n0.5,1.5,\n0.5,1000,7\n"
VALUES = [[0.5, -1.25, 1234.5], [0.002, np.nan, 7]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return vsi.load_experiments(path, **options)

    return write_and_load


def assert_clean(data):
    assert data.names == ("u",)
    assert (data.times.tolist(), data.axes[0].tolist()) == ([0, 0.5], [0, 1.5, 1000])
    np.testing.assert_array_equal([data.read("u", 0), data.read("u", 1)], VALUES)


VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page in a unit": CLEAN.replace("x,", "x (µm),").encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# " + CLEAN.replace(",\n", ",nan\n").replace(",", "   "),
    "decimal commas": GERMAN,
    "declared delimiter": "sep=;\n" + GERMAN,
    "thousands": GERMAN.replace("1234", "1.234").replace("1000", "1.000"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "titles": "Assay, time and place\nExported,2024,12\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "comments": CLEAN.replace("\n0.5,0", "\n# second frame\n0.5,0"),
    "headings": CLEAN.replace("t,x,u", ' Time [h] , X ,"u (cells/mm^2)"'),
    "units row": CLEAN.replace("u\n", "u\nh,µm,mM\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "joined files": CLEAN.replace("\n0.5,0", "\nt,x,u\n0.5,0"),
    "marks": CLEAN.replace(",\n", ",#N/A\n").replace("-", "−"),
    "absent row": CLEAN.replace("0.5,1.5,\n", ""),
    "rounding": CLEAN.replace("0.5,1.5,", "0.5,1.5000000000000002,"),
    "labels like comments": "well," + CLEAN.strip().replace("\n", "\n#1,"),
    "row numbers": "".join(f"{i or ''},{row}\n" for i, row in enumerate(CLEAN.splitlines())),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_result(load, name):
    assert_clean(*load(VARIANTS[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "0,0,9\n", "lines 2 and 8 are duplicates.*--average"),
        (CLEAN.replace("-1.25", "1.2.5"), "line 3: '1.2.5' in column 'u' is not a number"),
        (CLEAN.replace("-1.25", "-1,25"), "line 3: the row has 4 cells"),
        (CLEAN.replace("-1.25", "inf"), "line 3.*infinite"),
        (CLEAN.replace("-1.25", "5%"), "line 3: '5%'"),
        (CLEAN[:-3], "line 7: the row has 2 cells"),
        (CLEAN + "Total,,9\n", "line 8: 'Total'"),
        ("note,t,x,u\n,0,0,1\n,0,1,2\nTotal,0,1,3\n", "line 4.*not a sample"),
        (CLEAN + ",1,9\n", "line 8.*finite time"),
        (GERMAN.replace("-1,25", "-1.25"), "line 3.*decimal sign"),
        ("t;x;u\n0;0;1.234\n0;1;2.345\n", "line 2: '1.234'.*--decimal"),
        ('t,x,u\n0,0,"1,234"\n0,1,5\n', "'1,234'.*--decimal"),
        (CLEAN.replace("u", "é").encode("cp1252"), "--encoding"),
        (CLEAN.replace("t,x", "a,b"), "'a', 'b', 'u'.*--time.*--coords"),
        (CLEAN.replace("u", "x"), "more than one column 'x'"),
        (CLEAN[6:], "no header"),
        (CLEAN[:6], "no rows"),
        ("t,x,u,run\n0,0,1,1\n0,1,2,2\n", '--group "run"'),
        (b"\x00\x01\x02\x00" * 20, "not a text table"),
    ],
)
def test_faults_are_named(load, content, message):
    with pytest.raises(vsi.InputError, match=message):
        load(content)


def test_options_settle_what_is_open(load):
    text = GERMAN.replace("t;x;u", "a;b;é").replace(";\n", ";-9999\n").encode("cp1252")
    options = {"time": "a", "coords": "b", "fields": {"u": "é"}, "missing": -9999}
    assert_clean(*load(text, encoding="cp1252", **options))
    for sign, value in ((".", 1.234), (",", 1234)):
        assert load("t;x;u\n0;0;1.234\n0;1;2\n", decimal=sign)[0].read("u", 0)[0] == value


def test_dates_become_seconds(load):
    rows = [f"2024-03-01 12:{minute},{x},1" for minute in (40, 10) for x in (0, 1)]
    assert load("\n".join(["time,x,u", *rows]))[0].times.tolist() == [0, 1800]


def test_filters_groups_and_averages(load):
    rows = [f"{d},{r},0,{x},{d + x + ord(r)}" for d in (10, 2) for r in "ba" for x in range(3)]
    text = "\n".join(["dose,well,t,x,u", *rows])
    groups = load(text, group="dose,well")
    assert [data.read("u", 0)[0] for data in groups] == [99, 100, 107, 108]
    assert groups[0].source.endswith("[dose=2, well=a]")
    (data,) = load(text, where=["dose=10.0,x>0", "well!=a"])
    assert (data.names, data.read("u", 0).tolist()) == (("u",), [109, 110])
    (data,) = load(text, where={"dose": 2, "well": ["a", "b"]}, average=True)
    assert data.read("u", 0).tolist() == [99.5, 100.5, 101.5]
    with pytest.raises(vsi.InputError, match="no row meets.*'10', '2'"):
        load(text, where="dose=3")
    with pytest.raises(vsi.InputError, match='--group "dose,well"'):
        load(text)


@given(seed=st.integers(0, 10**6), dim=st.integers(1, 3), delimiter=st.sampled_from(",;\t|"))
def test_shuffled_scattered_rows_survive_exactly(tmp_path_factory, seed, dim, delimiter):
    rng = np.random.default_rng(seed)
    clouds = [rng.normal(size=(n, dim + 1)) * 10.0 ** (seed % 19 - 9) for n in (7, 9, 8)]
    rows = [delimiter.join(map(repr, [t, *row])) for t in range(3) for row in clouds[t].tolist()]
    random.Random(seed).shuffle(rows)
    path = tmp_path_factory.mktemp("points") / "a.txt"
    path.write_text("\n".join([delimiter.join(["t", *"xyz"[:dim], "u"]), *rows]))
    data = vsi.load(path)
    for frame, cloud in enumerate(clouds):
        found = np.column_stack([data.points[frame], data.read("u", frame)])
        assert found.tolist() == sorted(cloud.tolist())


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Read me", "first"])
    sheet = book.create_sheet("Data")
    for row in (["Assay"], [], [None, "Time", "x", "u"]):
        sheet.append(row)
    for row in CLEAN.splitlines()[1:]:
        sheet.append([None, *(float(cell) if cell else None for cell in row.split(","))])
    book.save(path)
    assert_clean(vsi.load(path))
    book.copy_worksheet(sheet)["D4"] = 99
    book.save(path)
    with pytest.raises(vsi.InputError, match="--sheet"):
        vsi.load(path)
    assert_clean(vsi.load(path, sheet="data"))


def test_points_may_be_fixed_or_change():
    cloud = np.array([[0.0, 0], [1, 0], [0, 1]])
    fixed = vsi.from_points(t=[1, 0], points=cloud, fields={"u": [[1, 2, 3], [4, 5, 6]]})
    assert (fixed.dim, fixed.read("u", 0).tolist()) == (2, [4, 5, 6])
    moving = vsi.from_points(t=[1, 0], points=[cloud, cloud[1:]], fields={"u": [[1, 2, 3], [4, 5]]})
    assert moving.points[0].tolist() == [[1, 0], [0, 1]]
    for points, values, message in [
        (cloud, [[1, 2], [3, 4]], "one value for each point"),
        (cloud, [[1, 2, 3]], "1 frames for 2 times"),
        (cloud[[0, 1, 1]], np.ones((2, 3)), "more than once"),
        (cloud * [1, 0] + [[0, 0], [0, 0], [2, 0]], np.ones((2, 3)), "same y"),
        (cloud * np.nan, np.ones((2, 3)), "finite"),
    ]:
        with pytest.raises(vsi.InputError, match=message):
            vsi.from_points(t=[0, 1], points=points, fields={"u": values})


def test_scratch_assay_matches_its_averaged_copy(shared):
    path, options = shared / "public/jin2016_scratch_assay.csv", {"fields": "u=density"}
    assert len(vsi.load_experiments(path, group="experiment,replicate", **options)) == 18
    data = vsi.load(path, where="experiment=16000,x>25", average=True, **options)
    with np.load(shared / "public/scratch_assay_16000.npz") as expected:
        np.testing.assert_allclose([data.read("u", i) for i in range(5)], expected["u"], rtol=1e-6)
