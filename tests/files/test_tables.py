import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import llhd
from llhd._common import cells
from llhd.cli.files.inputs import read_inputs
from llhd.cli.files.results import read_results
from llhd.cli.files.tables import Table
from llhd.cli.files.writer import write_table
from llhd.warnings import GuessedEncodingWarning

CLEAN = "name,low,high\nTempé,0.5,1250.75\nload,-3,1e3\n"
SPACE = llhd.Space.of({"Tempé": (0.5, 1250.75), "load": (-3, 1000)})
PLAN = llhd.lattice_design(40, {"a": (0, 1000), "b": llhd.Log(1e-6, 1)}, seed=0)


@pytest.mark.filterwarnings("ignore::llhd.warnings.GuessedEncodingWarning")
@pytest.mark.parametrize(
    "raw",
    [
        *(CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        *(CLEAN.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n,,\n")),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        'name,low,high\nTempé,"0,5","1.250,75"\nload,−3,1 000\n'.encode(),
        "Pump study, May\n\n HIGH ; Name;low \n1250.75;Tempé ;.5\n1000;load;-3;\n".encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, raw):
    (tmp_path / "in.csv").write_bytes(raw)
    assert read_inputs(tmp_path / "in.csv") == SPACE


def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet()
    for row in [
        ["Title"],
        [],
        [None, "Name", "low", "high"],
        [None, "Tempé", 0.5, 1250.75],
        [None, "load", "-3", 1e3],
    ]:
        sheet.append(row)
    book.save(tmp_path / "in.xlsx")
    assert read_inputs(tmp_path / "in.xlsx") == SPACE


@pytest.mark.parametrize(
    "text, message",
    [
        ("name;low;high\nx;0;1,500\n", "row 2.*could be 1500 or 1.5.*--decimal"),
        ("name,low,high\nx,0,5,1,5\n", "row 2.*5 cells"),
        ("name,low,high\nx,0,1\n\ny,2,1\n", "row 4.*low < high"),
        ("name,low,high\nx,0,1\nx,0,1\n", "row 3.*repeated"),
        ("name,low,high\nx,0,1 kg\n", "row 2.*not a number"),
        ("name,low,high,scale\nx,0,1,log\n", "row 2.*low > 0"),
        ("name,scale,values\nx,distribution,__import__('os').getcwd()\n", r"row 2.*norm\(10, 2\)"),
        ("name,low,high\n", "no row under the header"),
        ("", "found no header"),
    ],
)
def test_unclear_inputs_name_the_row(tmp_path, text, message):
    (tmp_path / "in.csv").write_text(text)
    with pytest.raises(ValueError, match="in.csv.*" + message):
        read_inputs(tmp_path / "in.csv")


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_survive_either_decimal_mark(value):
    assert cells.number(repr(value), ".", None) == value
    assert cells.number(repr(value).replace(".", ","), ",", None) == value


def results(tmp_path, form=".17g", run=True, edit=lambda lines: lines):
    lines = [
        f"{k + 1}," * run + f"{a:{form}},{b:{form}},{k}"
        for k, (a, b) in enumerate(PLAN.points().tolist())
    ]
    (tmp_path / "r.csv").write_text("\n".join(["run," * run + "a,b,y", *edit(lines)]))
    return read_results(tmp_path / "r.csv", PLAN)


@pytest.mark.parametrize("run", [True, False])
@pytest.mark.parametrize("form", [".17g", ".6g", ".2f", ".2E"])
def test_results_match_in_any_order_and_rounding(tmp_path, form, run):
    found = results(tmp_path, form, run, lambda lines: lines[::-1] + lines[:3])
    assert found.y[:, 0].tolist() == list(range(40))


def test_missing_and_failed_runs_are_counted(tmp_path):
    def edit(lines):
        failed = [
            line.rpartition(",")[0] + "," + word
            for line, word in zip(lines, ["", "NaN", "NA", "#N/A", ""], strict=False)
        ]
        return failed + lines[4:-2]

    found = results(tmp_path, edit=edit)
    assert (found.missing, found.failed, np.isnan(found.y).sum(), found.y[4, 0]) == (2, 4, 6, 4)


@pytest.mark.parametrize(
    "run, edit, message",
    [
        (True, lambda lines: [*lines, lines[0] + "7"], "row 42: run 1 has another y in row 2"),
        (True, lambda lines: ["2" + lines[0][1:], *lines[2:]], "row 2: a is"),
        (True, lambda lines: [*lines[:-1], lines[-1] + "x"], "row 41.*not a number"),
    ],
)
def test_results_that_disagree_name_the_row(tmp_path, run, edit, message):
    with pytest.raises(ValueError, match=message):
        results(tmp_path, run=run, edit=edit)


@pytest.mark.parametrize(
    "run, rows", [(True, ["41,500,0.5,7", ",400,0.25,8"]), (False, ["500,0.5,7", "400,0.25,8"])]
)
def test_rows_that_the_plan_did_not_ask_for_are_extra_runs(tmp_path, run, rows):
    found = results(tmp_path, run=run, edit=lambda lines: [*rows, *lines])
    assert found.extra.tolist() == [[500, 0.5], [400, 0.25]]
    assert found.y[:, 0].tolist() == [*range(40), 7, 8]


def test_an_unknown_run_needs_its_inputs(tmp_path):
    (tmp_path / "r.csv").write_text("run,y\n1,5\n41,6\n")
    with pytest.raises(ValueError, match="row 3: run 41 is not in the plan"):
        read_results(tmp_path / "r.csv", PLAN)


def test_text_never_becomes_a_formula(tmp_path):
    chunk = [["=1+1", "-5", "@x"], np.array([-1.5, 2, 3])]
    for name in ("t.csv", "t.xlsx"):
        write_table(tmp_path / name, ["=a", "b"], [chunk])
    assert (tmp_path / "t.csv").read_text() == "'=a,b\n'=1+1,-1.5\n-5,2.0\n'@x,3.0\n"
    column = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]
    assert [(c.value, c.data_type) for c in column[:2]] == [("=a", "s"), ("=1+1", "s")]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def chunks():
        yield [["a"]]
        raise OSError("disk full")

    (tmp_path / "t.csv").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        write_table(tmp_path / "t.csv", ["x"], chunks())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "text",
    [
        "0.5,0.25\n0.125,1\n",
        "0,5;0,25\n0,125;1\n",
        "0.5  0.25\n0.125 1\n",
        "My design\na,b,note\n0.5,0.25,x\n0.125,1,y\n",
        ",0,1\n0,0.5,0.25\n1,0.125,1\n",
    ],
)
def test_a_table_of_unknown_names(cli, tmp_path, text):
    (tmp_path / "d.csv").write_text(text)
    assert f"wd {llhd.score([[0.5, 0.25], [0.125, 1]]):.8g}" in cli("score d.csv")


def test_a_bad_first_row_is_no_header(cli, tmp_path):
    (tmp_path / "d.csv").write_text("about 0.5,0.25\n0.125,1\n")
    assert "row 1" in cli("score d.csv", fails=True)


def test_a_stray_byte_in_utf8_is_never_passed_in_silence(tmp_path):
    raw = CLEAN.encode() + b"b\xe9,0,1\n"
    (tmp_path / "in.csv").write_bytes(raw)
    with pytest.warns(GuessedEncodingWarning, match="read as windows-1252.*--encoding"):
        read_inputs(tmp_path / "in.csv")
    (tmp_path / "in.csv").write_bytes(b"\xef\xbb\xbf" + raw)
    with pytest.raises(ValueError, match="it is not utf-8-sig text; give --encoding"):
        read_inputs(tmp_path / "in.csv")


@pytest.mark.parametrize(
    "page, names",
    [
        ("cp1252", ["d (µm)", "T (°C)"]),
        ("cp1252", ["Ø", "Länge"]),
        ("cp1252", ["µ"]),
        ("cp1251", ["Температура", "Давление"]),
        ("cp1253", ["θερμοκρασία", "πίεση"]),
        ("gbk", ["温度", "压力", "速度"]),
        ("cp932", ["温度", "圧力", "流れの速さ"]),
        ("cp949", ["온도", "압력"]),
    ],
)
def test_code_pages_are_detected_among_many_numbers(tmp_path, page, names):
    rows = np.random.default_rng(0).random((2000, len(names))).astype(str)
    text = "".join(",".join(row) + "\r\n" for row in [names, *rows])
    (tmp_path / "results.csv").write_bytes(text.encode(page))
    with pytest.warns(GuessedEncodingWarning):
        assert Table(tmp_path / "results.csv").header == names


@pytest.mark.parametrize(
    "page, names",
    [
        ("cp1251", ["Температура", "Давление"]),
        ("koi8-r", ["Температура", "Давление"]),
        ("cp866", ["скорость"]),
        ("gbk", ["温度", "压力", "速度"]),
        ("big5", ["溫度", "壓力", "速度"]),
        ("cp932", ["温度", "圧力", "流れの速さ"]),
        ("cp949", ["온도", "압력"]),
        ("cp1253", ["θερμοκρασία", "πίεση"]),
        ("cp1252", ["Größe", "µ", "T °C", "A m²", "é"]),
    ],
)
def test_code_pages_are_detected(tmp_path, page, names):
    text = "name,low,high\n" + "".join(f"{name},0.5,10\n" for name in names)
    (tmp_path / "in.csv").write_bytes(text.encode(page))
    with pytest.warns(UserWarning, match="not Unicode"):
        assert read_inputs(tmp_path / "in.csv").names == tuple(names)


def test_a_merged_cell_holds_for_all_its_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in [("Study",), ("name", "low", "high", "scale"), ("a", 1, 9, "log"), ("b", None, 8)]:
        book.active.append(row)
    book.active.append(("c", 1, 7))
    for span in ("A1:D1", "D3:D4", "B3:B4"):
        book.active.merge_cells(span)
    book.save(tmp_path / "in.xlsx")
    expected = llhd.Space.of({"a": llhd.Log(1, 9), "b": llhd.Log(1, 8), "c": (1, 7)})
    assert read_inputs(tmp_path / "in.xlsx") == expected


@pytest.mark.parametrize(
    "column, cell, warns",
    [
        ("distribution", "log", True),
        ("log?", "yes", True),
        ("note", "log scale", True),
        ("unit", "m/s", False),
    ],
)
def test_a_column_that_may_mean_a_scale_warns(tmp_path, recwarn, column, cell, warns):
    (tmp_path / "in.csv").write_text(f"name,low,high,{column}\nk,1,9,{cell}\n")
    read_inputs(tmp_path / "in.csv")
    assert [f"{column!r} is ignored" in str(w.message) for w in recwarn] == [True] * warns


def test_a_row_of_units_is_skipped_with_a_note(cli, tmp_path):
    with pytest.warns(UserWarning, match=r"row 2: skipped as units \(-, \[m\], 1/s, Pa\)"):
        found = results(tmp_path, edit=lambda lines: ["-,[m],1/s,Pa", *lines])
    assert found.y[:, 0].tolist() == list(range(40))
    (tmp_path / "in.csv").write_text(CLEAN.replace("\n", "\n,SI,SI\n", 1), encoding="utf-8")
    with pytest.warns(UserWarning, match="skipped as units"):
        assert read_inputs(tmp_path / "in.csv") == SPACE
    (tmp_path / "d.csv").write_text("run,a,b\n-,m,s\n1,0.5,0.25\n2,0.125,1\n")
    assert f"wd {llhd.score([[0.5, 0.25], [0.125, 1]]):.8g}" in cli("score d.csv")
    (tmp_path / "in.csv").write_text("name,low,high\nx,zero,one\ny,0,1\n")
    with pytest.raises(ValueError, match="row 2.*not a number"):
        read_inputs(tmp_path / "in.csv")
