"""Each historian's way of writing the same few readings gives the same samples."""

import numpy as np
import pandas as pd
import pytest

import twin
from twin.readers.tables import blocks
from twin.recordings import tagged

P, Q = "gas/node/2/pressure", "gas/node/2/load"
TAGS = [f"PT1,{P},", f"FT1,{Q},"]
STATED = [f"PT1,{P},barg", f"FT1,{Q},t/h"]
# Three times, five minutes apart. The second pressure is bad.
WITH_UNITS = {
    "units in the header": """\
time,PT1 [bar(g)],FT1 (t/h),Valve
2024-03-14 06:00,28.9,3.6,OPEN
2024-03-14 06:05,-9999,7.2,OPEN
2024-03-14 06:10,28.7,10.8,SHUT""",
    "German, with rows of descriptions and units": """\
Messwertexport;;
Zeitraum:;14.03.2024;
;;
Zeitstempel;PT1;FT1
;Eingangsdruck Süd;Menge Süd
;bar ü;kg/h
14.03.2024 06:00:00;28,9;3.600,0
14.03.2024 06:05:00;gestört;7.200,0
14.03.2024 06:10:00;28,7;10.800,0
Summe;57,6;21.600,0""",
    "labelled rows, the tags below": """\
Description,Inlet pressure,Flow
Unit,barg,t/h
Tag,PT1,FT1
3/14/2024 6:00 AM,28.9,3.6
3/14/2024 6:05 AM,3.4028235E+38,7.2
3/14/2024 6:10 AM,28.7,10.8""",
    "German and long": """\
Datum;Uhrzeit;Messstelle;Wert;Einheit;Status
14.03.2024;06:00;PT1;28,9;barü;gültig
14.03.2024;06:00;FT1;3,6;t/h;gültig
14.03.2024;06:05;PT1;0;barü;ungültig
14.03.2024;06:05;FT1;7200;kg/h;gültig
14.03.2024;06:10;PT1;28,7;;gültig
14.03.2024;06:10;FT1;10,8;t/h;gültig""",
    "PI Web API": """\
Name,Timestamp,Value,UnitsAbbreviation,Good,Questionable,Substituted
PT1,2024-03-14T06:00:00Z,28.9,barg,True,False,False
PT1,2024-03-14T06:05:00Z,11.0,barg,True,True,False
PT1,2024-03-14T06:10:00Z,28.7,barg,True,False,False
FT1,2024-03-14T06:00:00Z,3.6,t/h,True,False,False
FT1,2024-03-14T06:05:00Z,7.2,t/h,True,False,False
FT1,2024-03-14T06:10:00Z,10.8,t/h,True,False,False""",
    "a row for each station": """\
Station,Time,PT1 [barg],FT1 [t/h]
South,2024-03-14 06:00,28.9,3.6
South,2024-03-14 06:05,NaN,7.2
South,2024-03-14 06:10,28.7,10.8""",
}
WITHOUT_UNITS = {
    "PI DataLink": r"""\\PI01\PT1,,\\PI01\FT1,
Number of Values:,4,Number of Values:,3
14-Mar-24 06:00:00,28.9,14-Mar-24 06:00:00,3.6
14-Mar-24 06:02:00,I/O Timeout,14-Mar-24 06:05:00,7.2
14-Mar-24 06:05:00,[-11059] No Good Data For Calculation,14-Mar-24 06:10:00,10.8
14-Mar-24 06:10:00,28.7,,""",
    "PI archive": """\
tag,time,value,status,questionable,substituted,annotated
PT1,14-Mar-2024 06:00:00,28.9,0,0,0,0
PT1,14-Mar-2024 06:05:00,,-246,0,0,0
PT1,14-Mar-2024 06:10:00,28.7,0,0,0,0
FT1,14-Mar-2024 06:00:00,3.6,0,0,0,0
FT1,14-Mar-2024 06:05:00,7.2,0,0,0,0
FT1,14-Mar-2024 06:10:00,10.8,0,0,0,0""",
    "tags above pairs": """\
PT1,,,FT1,
Timestamp,Value,,Timestamp,Value
2024-03-14 06:00,28.9,,2024-03-14 06:00,3.6
2024-03-14 06:10,28.7,,2024-03-14 06:05,7.2
,,,2024-03-14 06:10,10.8""",
    "pairs with quality": """\
Time,PT1,Quality,Time,FT1,Quality
2024-03-14 06:00,28.9,Good,2024-03-14 06:00,3.6,Good
2024-03-14 06:05,0,Bad,2024-03-14 06:05,7.2,Good
2024-03-14 06:10,28.7,Good,2024-03-14 06:10,10.8,Good""",
    "WinCC trends": """\
"PT1 Time";"PT1 ValueY";"FT1 Time";"FT1 ValueY"
14.03.2024 06:00:00;28,9;14.03.2024 06:00:00;3,6
14.03.2024 06:10:00;28,7;14.03.2024 06:05:00;7,2
;;14.03.2024 06:10:00;10,8""",
    "WinCC archive": """\
"VarName";"TimeString";"VarValue";"Validity";"Time_ms"
"PT1";"14.03.2024 06:00:00";28,9;1;45365250000
"FT1";"14.03.2024 06:00:00";3,6;1;45365250000
"PT1";"14.03.2024 06:05:00";0;0;45365253472,22
"FT1";"14.03.2024 06:05:00";7,2;1;45365253472,22
"PT1";"14.03.2024 06:10:00";28,7;1;45365256944,44
"FT1";"14.03.2024 06:10:00";10,8;1;45365256944,44
"$RT_OFF$";"14.03.2024 06:11:00";0;2;45365257638,89""",
    "Wonderware": """\
DateTime,TagName,Value,vValue,Quality,QualityDetail,OPCQuality,wwResolution
-----------------------,-------,-----,------,-------,-------------,----------,------------
2024-03-14 06:00:00.0000000,PT1,28.9,28.9,133,192,192,300000
2024-03-14 06:00:00.0000000,FT1,3.6,3.6,133,192,192,300000
2024-03-14 06:05:00.0000000,PT1,NULL,NULL,1,24,24,300000
2024-03-14 06:05:00.0000000,FT1,7.2,7.2,0,192,192,300000
2024-03-14 06:10:00.0000000,PT1,28.7,28.7,0,44,192,300000
2024-03-14 06:10:00.0000000,FT1,10.8,10.8,0,192,216,300000

(6 rows affected)""",
    "Ignition, tall": """\
"path","value","quality","timestamp"
"[default]PT1","28.9","Good","Thu Mar 14 06:00:00 UTC 2024"
"[default]PT1","28.9","Bad_Stale","Thu Mar 14 06:05:00 UTC 2024"
"[default]PT1","28.7","Good","Thu Mar 14 06:10:00 UTC 2024"
"[default]FT1","3.6","Good","Thu Mar 14 06:00:00 UTC 2024"
"[default]FT1","7.2","Good","Thu Mar 14 06:05:00 UTC 2024"
"[default]FT1","10.8","Good","Thu Mar 14 06:10:00 UTC 2024"
""",
    "Ignition's database": """\
tagpath,intvalue,floatvalue,stringvalue,dataintegrity,t_stamp
pt1,,28.9,,192,1710396000000
ft1,,3.6,,192,1710396000000
pt1,,28.9,,500,1710396300000
ft1,,7.2,,192,1710396300000
pt1,,28.7,,192,1710396600000
ft1,,10.8,,192,1710396600000""",
    "OPC UA": """\
NodeId,SourceTimestamp,Value,StatusCode
PT1,2024-03-14T07:00:00+01:00,28.9,0x00000000
PT1,2024-03-14T07:05:00+01:00,28.9,0x80050000
PT1,2024-03-14T07:10:00+01:00,28.7,0x00000000
FT1,2024-03-14T07:00:00+01:00,3.6,0x00000000
FT1,2024-03-14T07:05:00+01:00,7.2,0x00000000
FT1,2024-03-14T07:10:00+01:00,10.8,0x00000000""",
    "ticks of .NET, and a quality for each tag": """\
Timestamp,PT1.Value,PT1.Quality,FT1.Value,FT1.Quality
638459928000000000,28.9,192,3.6,192
638459931000000000,28.9,0,7.2,192
638459934000000000,28.7,192,10.8,192""",
    "a heading of two rows": """\
Timestamp,PT1,PT1,FT1,FT1
,Value,Quality,Value,Quality
2024-03-14 06:00,28.9,192,3.6,192
2024-03-14 06:05,0,8,7.2,192
2024-03-14 06:10,28.7,192,10.8,192""",
    "quality that only its entries show": """\
time,PT1,FT1,PT1_Q,Condition of FT1
2024-03-14T07:00+01:00[Europe/Berlin],28.9,3.6,192,Good
2024-03-14T07:05+01:00[Europe/Berlin],0,7.2,0,Good
2024-03-14T07:10+01:00[Europe/Berlin],28.7,10.8,192,Good""",
    "no header": """\
PT1,14-Mar-24 06:00:00,28.9,Good
PT1,14-Mar-24 06:05:00,0,Bad
PT1,14-Mar-24 06:10:00,28.7,Good
FT1,14-Mar-24 06:00:00,3.6,Good
FT1,14-Mar-24 06:05:00,7.2,Good
FT1,14-Mar-24 06:10:00,10.8,Good""",
    "values before their times": """\
PT1,Time,FT1,Time
28.9,2024-03-14 05:00,3.6,2024-03-14 06:00
28.7,2024-03-14 05:10,7.2,2024-03-14 06:05
,,10.8,2024-03-14 06:10""",
    "each tag written once, with statistics": """\
Tag,Time,Minimum,Average
PT1,2024-03-14 06:00,1,28.9
,2024-03-14 06:10,1,28.7
FT1,2024-03-14 06:00,1,3.6
,2024-03-14 06:05,1,7.2
,2024-03-14 06:10,1,10.8""",
    "a spreadsheet's day numbers, newest first": """\
Time,PT1,PT1_quality,FT1
45365.25694,28.7,OK,10.8
45365.25347,5,Uncertain,7.2
45365.25,28.9,OK,3.6""",
}


def assert_is_the_usual(found):
    assert found.values(P) == pytest.approx([29.91325, 29.71325])
    assert found.values(Q) == pytest.approx([1, 2, 3])
    stamps = found.stamps(Q)
    stamps = stamps.tz_convert(None) if stamps.tz else stamps
    assert list(stamps) == list(pd.date_range("2024-03-14 06:00", periods=3, freq="5min"))
    assert found.period_s(Q) == 300


@pytest.mark.parametrize("form", WITH_UNITS)
def test_units_that_the_export_states_are_converted(read, form):
    assert_is_the_usual(read(WITH_UNITS[form], TAGS))


@pytest.mark.parametrize("form", WITHOUT_UNITS)
def test_each_historians_layout_and_quality_is_read(read, form):
    assert_is_the_usual(read(WITHOUT_UNITS[form], STATED))


def test_a_bad_sample_is_lost_and_all_that_is_left_out_is_named(read):
    found = read(WITHOUT_UNITS["Wonderware"], [STATED[0], "absent,gas/node/3/load,"])
    assert found.samples["lost_by"].tolist() == [None, "quality", None]
    assert found.recorded.counts == {"of bad quality, and left out": 1}
    for word in "FT1", "wwResolution", "opcquality 24", "absent":
        assert word in found.notes
    assert '"Valve"' in read(WITH_UNITS["units in the header"], TAGS).notes


def test_a_quality_code_that_explains_nothing_is_a_marked_guess(read):
    rows = [f"2024-03-14 06:0{n},PT1,{n + 20},{code}" for n, code in enumerate([1, 1, 0, 1])]
    text = "\n".join(["time,tag,value,quality", *rows])
    assert read(text, TAGS[:1]).values(P) == [20, 21, 23]
    assert '"1" is guessed to mean good' in read(text, TAGS[:1]).notes
    assert read(text, TAGS[:1], keys={"good": 0}).values(P) == [22]


def test_a_value_that_the_others_reach_is_no_mark(read):
    rows = [f"{60 * n},{value}" for n, value in enumerate([9990, 9995, 9999, 10003, -9999])]
    assert len(read("\n".join(["time,FT1", *rows]), [f"FT1,{Q},kg/h"]).values(Q)) == 4


def test_a_second_table_below_the_first_is_not_taken_for_its_rows(read):
    with pytest.raises(twin.InputError, match='line 4: begins another table, of "FT1"'):
        read("time,PT1\n0,30\n60,31\ntime,FT1\n120,1\n", TAGS)


def test_a_modelica_table_has_columns_by_their_numbers(read):
    text = "#1\ndouble dat(3, 3)\n0, 30, 1\n900, 31, 2\n1800, 32, 3\n"
    found = read(text, [f"column 2,{P},bar", f"3,{Q},kg/s"], keys={"start": "2009-01-05"})
    assert found.values(P) + found.values(Q) == [30, 31, 32, 1, 2, 3]
    assert found.stamps(P)[1] == pd.Timestamp("2009-01-05 00:15")


@pytest.mark.parametrize("rate", [30, 60, 120])
def test_unix_nanoseconds_keep_their_digits_and_give_the_frame_rate(read, rate):
    stamps = 1_509_950_000_799_999_969 + np.arange(40) * 10**9 // rate
    found = read("\n".join([",PT1", *(f"{each},30" for each in stamps)]), TAGS[:1])
    assert np.diff(found.of(P)["time"]) == pytest.approx(1 / rate, abs=2e-9)
    assert found.period_s(P) == 1 / rate


def test_files_join_by_time_and_by_tag_and_a_files_name_tells_devices_apart(read, tmp_path):
    (folder := tmp_path / "export").mkdir()
    files = {
        "south_b.csv": "time,p\n13/03/2024 00:00,31\n",
        "south_a.csv": "time,p\n12/03/2024 23:50,29\n12/03/2024 23:55,30\n",
        "north.csv": "time,p\n12/03/2024 23:55,20\n",
        "FT1.csv": "Timestamp,Value\n12/03/2024 23:55,2\n",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    found = read(folder, [f"south/p,{P},", "north/p,gas/node/3/pressure,", TAGS[1]])
    assert (found.values(P), found.values("gas/node/3/pressure")) == ([29, 30, 31], [20])
    assert found.stamps(Q)[0] == pd.Timestamp("2024-03-12 23:55")
    with pytest.raises(twin.InputError, match=r'put its name before the tag.*"(south_a|north)/p"'):
        read(folder / "*.csv", [f"p,{P},"])


def local_export(day, layout):
    """Four hours around a change of the clocks, whose values count the quarters."""
    stamps = pd.date_range(f"{day} 23:00", periods=17, freq="15min", tz="UTC")
    wall = stamps.tz_convert("Europe/Berlin").strftime("%d.%m.%Y %H:%M")
    table = pd.DataFrame({"time": wall, "PT1": np.arange(17.0), "FT1": np.arange(17.0)})
    if layout != "wide":
        table = table.melt("time", var_name="tag")
        by = {"by tag": "tag", "by time": "value", "by the clock": "time", "newest first": "value"}
        table = table.sort_values(by[layout], kind="stable", ascending=layout != "newest first")
    return table.to_csv(index=False), stamps


@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("layout", ["wide", "by tag", "by time", "by the clock", "newest first"])
@pytest.mark.parametrize("size", [None, 150])
def test_both_clock_changes_are_asked_about_and_then_read(read, monkeypatch, day, layout, size):
    if size:
        monkeypatch.setattr(blocks, "HEAD_BYTES", size)
        monkeypatch.setattr(blocks, "BLOCK_BYTES", size)
    text, stamps = local_export(day, layout)
    found = read(text, TAGS, timezone="Europe/Berlin")
    for channel in P, Q:
        assert found.values(channel) == list(range(17))
        assert (found.stamps(channel) == stamps).all()
    with pytest.raises(twin.InputError, match="set timezone"):
        read(text, TAGS)


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("csv", {}),
        ("csv", {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M:%S,%f"}),
        ("csv", {"sep": "\t", "encoding": "utf-16", "date_format": "%m/%d/%Y %I:%M:%S %p"}),
        ("csv", {"encoding": "cp1252", "date_format": "%d-%b-%y %H:%M:%S", "quoting": 1}),
        ("parquet", {}),
    ],
)
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_large_file_comes_in_pieces_with_the_values_written(
    read, tmp_path, monkeypatch, suffix, options, layout
):
    for name, size in ("HEAD_BYTES", 2000), ("BLOCK_BYTES", 6000), ("HEAD_ROWS", 30):
        monkeypatch.setattr(blocks, name, size)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 300)
    monkeypatch.setattr(tagged, "PIECE", 150)
    stamps = pd.date_range("2024-03-12 09:00:07", periods=300, freq="5min")
    values = np.random.default_rng(1).normal(30, 1, (300, 2)).round(4)
    table = pd.DataFrame({"time": stamps, "PT1": values[:, 0], "Süd": values[:, 1]})
    table.loc[200, "PT1"], table.loc[250, "PT1"] = -9999, np.nan
    table = table if layout == "wide" else table.melt("time", var_name="tag")
    getattr(table, f"to_{suffix}")(path := tmp_path / f"large.{suffix}", index=False, **options)
    found = read(path, [TAGS[0], f"Süd,{Q},"])
    assert found.values(P) == np.delete(values[:, 0], [200, 250]).tolist()
    assert found.values(Q) == values[:, 1].tolist()
    assert (found.stamps(Q) == stamps).all()
    assert 1 < max(map(len, found.recorded.pieces())) < 500


def test_a_fault_far_down_a_large_file_is_given_with_its_line(read, monkeypatch):
    monkeypatch.setattr(blocks, "HEAD_BYTES", 200)
    rows = [f"{60 * n},{'Shutdown' if n == 70 else 30.5}" for n in range(100)]
    assert len(read("\n".join(["time,PT1", *rows, "Total,3050"]), TAGS[:1]).values(P)) == 99
    rows[80] = "4800,3O.5"
    with pytest.raises(twin.InputError, match=r'line 82, column PT1: "3O.5" is not a number'):
        read("\n".join(["time,PT1", *rows]), TAGS[:1])
