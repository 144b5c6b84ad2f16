"""What a table leaves open is refused or noted, and never read as something else in silence."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from twin.cli import main
from twin.errors import InputError
from twin.readers.files import read_text
from twin.readers.notes import collecting
from twin.readers.tables.series import read_series
from twin.readers.tables.table import read_table
from twin.recordings.reader import Form, read_recording
from twin.scenario.study import Study

LOADS = [("id", "load", "spare"), ("a", 10, 1), ("b", "=B2*2", 2)]
STORED = "<f>B2*2</f><v></v>"


@pytest.fixture
def notes():
    with collecting(found := []):
        yield found


@pytest.fixture
def workbook(tmp_path):
    def workbook(rows, edits=(), merge=None):
        """``edits`` turn openpyxl's XML into what another program writes."""
        book, path = openpyxl.Workbook(), tmp_path / "loads.xlsx"
        for row in rows:
            book.active.append(row)
        if merge:
            book.active.merge_cells(merge)
        book.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        parts = {name: text.replace("<v />", "<v></v>") for name, text in parts.items()}
        for old, new in edits:
            assert any(old in text for text in parts.values())
            parts = {name: text.replace(old, new) for name, text in parts.items()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in parts.items():
                archive.writestr(name, text)
        return path

    return workbook


@pytest.mark.parametrize(
    "cell", [f">{STORED}", "><f>B2*2</f>", "><f>B2*2</f><v>0</v>", ' t="str"><f>B2*2</f>']
)
def test_a_formula_without_a_result_is_refused_only_where_it_is_used(workbook, cell):
    table = read_table(workbook(LOADS, [(f">{STORED}", cell)]))
    assert table.numbers("spare").tolist() == [1, 2]
    for read in table.text, lambda column: table.numbers(column, 0.0):
        with pytest.raises(InputError, match="row 3, column load: is a formula whose result"):
            read("load")


@pytest.mark.parametrize(
    ("cell", "value"),
    [("><f>B2*2</f><v>20</v>", 20), ("><f>B2*2</f><v>0</v>", 0), (f' t="str">{STORED}', -1)],
)
def test_a_formula_that_a_spreadsheet_saved_gives_its_result(workbook, notes, cell, value):
    path = workbook(LOADS, [(f">{STORED}", cell), ('fullCalcOnLoad="1"', "")])
    assert read_table(path).numbers("load", -1).tolist() == [10, value]
    assert notes == []


def test_results_under_manual_calculation_are_noted(workbook, notes):
    edits = [("<v></v>", "<v>20</v>"), ('fullCalcOnLoad="1"', 'calcMode="manual"')]
    read_table(workbook(LOADS, edits))
    assert "may be out of date" in notes[0]


@pytest.mark.parametrize(
    "rows",
    [
        [("2024-01-01 00:00", 1), ("2024-01-01 01:00", 2), ("2024-01-01 02:00", "=B3")],
        [("2024-01-01 00:00", "=1+1"), ("2024-01-01 01:00", "=B2")],
        [("2024-01-01 00:00", 1), ("=A2+1/24", 2), ("=A3+1/24", 3)],
        [("2024-01-01 00:00", 1), ("2024-01-01 01:00", 2), ("=A3+1/24", "=B3")],
    ],
)
def test_a_formula_without_a_result_is_no_gap_in_a_series(workbook, rows):
    with pytest.raises(InputError, match="is a formula whose result is not stored"):
        read_series(workbook([("time", "load"), *rows]))


def test_a_total_without_a_result_is_skipped_like_any_total(workbook):
    table = read_table(workbook([*LOADS[:2], ("b", 20, 2), ("Total", "=SUM(B2:B3)")]))
    assert table.numbers("load").tolist() == [10, 20]


def test_a_cell_merged_over_rows_counts_for_each(workbook, notes):
    path = workbook([*LOADS[:2], ("b", None, 2), ("c", None, 3)], merge="B2:B3")
    assert read_table(path).numbers("load", -1).tolist() == [10, 10, -1]
    assert "row 3: a cell that is merged" in notes[0]


@pytest.mark.parametrize("row", [("b", "#DIV/0!", 2), ("#REF!", "#REF!", "#REF!")])
def test_a_failed_formula_does_not_take_the_default(workbook, row):
    with pytest.raises(InputError, match=r"row 3, column load: .* is a spreadsheet error"):
        read_table(workbook([*LOADS[:2], row, ("c", 3, 3)])).numbers("load", 0.0)


def test_a_failed_formula_in_a_series_is_a_gap_with_a_note(workbook, notes):
    rows = [(f"2024-01-01 0{hour}:00", load) for hour, load in enumerate([1, "#DIV/0!", 3])]
    series = read_series(workbook([("time", "load"), *rows]))
    np.testing.assert_array_equal(series.values["load"], [1, np.nan, 3])
    assert 'row 3, column load: "#DIV/0!" is a spreadsheet error' in notes[0]


@pytest.mark.parametrize(
    ("content", "encoding", "said"),
    [
        ("Łódź".encode("cp1250"), None, 'as cp1252, which gives "£ódŸ" in line 2'),
        ("Süd".encode("cp1252"), None, 'set encoding, such as "cp1250", or save it as UTF-8'),
        ("Süd-Görz".encode() + b"\xe9", None, "UTF-8 mixed with cp1252"),
        ("Łódź".encode(), "cp1252", None),
        ("Süd".encode(), "cp1250", "but it looks like UTF-8"),
    ],
)
def test_an_assumed_code_page_is_said(tmp_path, notes, content, encoding, said):
    (path := tmp_path / "nodes.csv").write_bytes(b"id,x\n" + content + b",1\n")
    if said is None:
        with pytest.raises(InputError, match="line 2: is not cp1252 text; set encoding"):
            read_table(path, encoding=encoding)
    else:
        read_table(path, encoding=encoding)
        assert said in notes[0]


@pytest.mark.parametrize(("page", "key"), [("utf-8", None), ("utf-16", None), ("cp1250", "cp1250")])
def test_a_known_encoding_needs_no_note(tmp_path, notes, page, key):
    (path := tmp_path / "nodes.csv").write_bytes("id,x\nŁódź,1\n".encode(page))
    assert (read_table(path, encoding=key).text("id"), notes) == (["Łódź"], [])


def test_binary_parquet_columns_are_decoded_like_text(tmp_path):
    frame = pd.DataFrame({"id": ["Łódź".encode("cp1250"), None], "x": [1, 2]})
    frame.to_parquet(path := tmp_path / "nodes.parquet")
    assert read_table(path, encoding="cp1250").text("id") == ["Łódź", ""]


def test_a_file_without_an_encoding_key_is_not_advised_to_set_one(tmp_path):
    (path := tmp_path / "a.net").write_bytes(b'<?xml version="1.0" encoding="ascii"?>\xff')
    with pytest.raises(InputError, match="is not ascii text; save it as UTF-8"):
        read_text(path)
    (path := tmp_path / "a.toml").write_bytes(b'description = "S\xfcd"\ngas.network = "gas5"')
    assert Study(path).notes == [
        'a.toml: is not UTF-8, and was read as cp1252, which gives "Süd" in line 1; '
        "if that is wrong, save it as UTF-8"
    ]


def test_an_error_comes_with_the_code_page_that_may_have_caused_it(tmp_path):
    # The second byte of this letter is a backslash.
    (path := tmp_path / "a.toml").write_bytes('description = "表x"'.encode("cp932"))
    with pytest.raises(InputError, match=r"not valid TOML.*\nnote: a\.toml: is not UTF-8"):
        Study(path)


def test_a_note_is_printed_where_the_output_cannot_hold_its_letters(tmp_path, monkeypatch):
    (path := tmp_path / "a.toml").write_bytes(b'description = "S\xfcd"\ngas.network = "gas5"')
    monkeypatch.setattr("sys.stdout", output := io.TextIOWrapper(io.BytesIO(), "ascii"))
    monkeypatch.setattr("sys.argv", ["twin", "check", str(path)])
    with pytest.raises(SystemExit, match="0"):
        main()
    assert rb'"S\xfcd" in line 1' in output.buffer.getvalue()


def test_a_recording_s_note_names_the_option_of_replay(tmp_path):
    (path := tmp_path / "log.csv").write_bytes(b"time,gas/node/2/load,S\xfcd\n0,1,1\n300,2,1\n")
    study = Study({"gas": {"network": "gas5"}, "sensor": [{"kind": "flow"}]})
    recorded = read_recording(path, study, Form())
    assert len(list(recorded.pieces())) == 1
    assert "set --encoding" in recorded.notes[0]
