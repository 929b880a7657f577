"""Tables as other programs export them: each is read rightly, or the import says what it did."""

from datetime import UTC, datetime

import numpy as np
import pytest

import cosim
from cosim import InputError
from cosim.formats.recordings import read_recording

START = datetime(2023, 7, 14, 6, tzinfo=UTC)
UNIX = int(START.timestamp())


def since(*day):
    return int((START - datetime(*day, tzinfo=UTC)).total_seconds())


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(path, **options)

    return read


def rows(heading, stamps):
    return f"{heading},Frequency\n" + "".join(f"{stamp},60.01\n" for stamp in stamps)


def said(recording):
    return " ".join(recording.reading + recording.notes)


@pytest.mark.parametrize(
    ("heading", "first", "step", "words"),
    [
        ("stamp_us", UNIX * 10**6, 40_000, "microseconds since 1970"),
        ("time", UNIX * 10**9, 40_000_000, "nanoseconds since 1970"),
        ("Timestamp", since(1, 1, 1) * 10**7, 400_000, "100 ns since the year 1"),
        ("Time (ticks)", since(1, 1, 1) * 10**7, 400_000, ".NET"),
        ("time", since(1601, 1, 1) * 10**7, 400_000, "Windows file time"),
        ("GPS time", since(1980, 1, 6) + 18, 0.04, "GPS"),
        ("NTP time", since(1900, 1, 1), 0.04, "NTP"),
        ("Time (s since 2000-01-01)", since(2000, 1, 1), 0.04, "since 2000-01-01"),
        ("Time", 45121.25, 0.04 / 86400, "spreadsheets"),
        ("Time", 739081.25, 0.04 / 86400, "MATLAB"),
        ("when", UNIX * 1000, 40, "no heading names a time"),
    ],
)
def test_the_common_epochs_are_known_and_named(read, heading, first, step, words):
    recording = read(rows(heading, [first + step * n for n in range(30)]))
    assert recording.block.stream.rate == 25 and len(recording.block) == 30
    assert recording.block.stream.meta["start_utc"] == START.isoformat()
    assert f'column 1, "{heading}"' in said(recording) and words in said(recording)


@pytest.mark.parametrize(
    ("text", "doubt", "option", "start"),
    [
        (rows("time", since(1904, 1, 1) + np.arange(4) / 25), "1904", {"epoch": "labview"}, START),
        (rows("time", [0, 40, 80]), "40 s apart", {"time_unit": "ms"}, None),
        (rows("", [0, 1, 2]), "counts the rows", {"time_unit": "1/25 s"}, None),
        (rows("t_ms", UNIX + np.arange(4) / 25), "like seconds", {"time_unit": "s"}, START),
        (
            rows("time", ["07/08/23 06:00:00.00", "07/08/23 06:00:00.04"]),
            "7 Aug 2023 or 8 Jul 2023",
            {"date_order": "month-first"},
            START.replace(day=8),
        ),
        (
            rows("time", ["23/07/14 08:00:00.00", "23/07/14 08:00:00.04"]),
            "23 Jul 2014, taken as UTC",
            {"date_order": "year-first", "utc_offset": "+2"},
            START,
        ),
        (
            "lap,elapsed,Frequency\n7,0,60\n9,0.04,60\n11,0.08,60\n",
            "--time-column",
            {"time_column": "Elapsed"},
            None,
        ),
    ],
)
def test_a_doubt_about_the_time_is_said_and_an_option_settles_it(read, text, doubt, option, start):
    assert doubt in said(read(text))
    settled = read(text, **option)
    assert settled.block.stream.rate == 25 and not settled.notes
    assert settled.block.stream.meta.get("start_utc") == (start and start.isoformat())


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        (",when", lambda n: f"{n},{UNIX * 1000 + 40 * n}"),
        ("Unnamed: 0,Zeit", lambda n: f"{n},14.07.2023 06:00:{n / 25:05.2f}"),
        ("Site,taken", lambda n: f"Mill,2023-07-14T06:00:{n / 25:05.2f}Z"),
        ("Time Quality,Timestamp", lambda n: f"0,{UNIX + n / 25}"),
        ("SOC,FRACSEC", lambda n: f"{UNIX + n // 25},{round(n % 25 / 25 * 2**24)}"),
        ("Time,ms", lambda n: f"2023-07-14 06:00:{n // 25:02},{n % 25 * 40}"),
        ("Date,Time,ConvNum", lambda n: f"7/14/2023,6:00:{n // 25:02},{n % 25 + 1}"),
        ("Time (UTC-5)", lambda n: f"2023/07/14 01:00:{n // 25:02}:{n % 25 * 40:03}"),
        ("Time", lambda n: f"2023/07/14_06:00:{n // 25:02}.{n % 25 * 40}"),
        ("Time", lambda n: f'"Jul 14, 2023 6:00:{n / 25:05.2f} AM"'),
    ],
)
def test_the_time_is_found_wherever_and_however_it_is_written(read, heading, cells):
    block = read(f"{heading},a.vm\n" + "".join(f"{cells(n)},{n}\n" for n in range(60))).block
    assert block.stream.rate == 25 and block["a.vm"].tolist() == list(range(60))
    assert block.stream.meta["start_utc"] == START.isoformat()


def test_a_leap_second_in_a_table_loses_no_row(read):
    stamps = ["2016-12-31 23:59:59", "2016-12-31 23:59:60", "2017-01-01 00:00:00"]
    recording = read(rows("time", [f"{stamp}.{half}" for stamp in stamps for half in (0, 5)]))
    assert recording.block.time.tolist() == [0, 0.5, 1, 1.5, 2, 2.5] and "leap" in said(recording)


@pytest.mark.parametrize(
    ("header", "magnitude", "angle"),
    [
        ("t,MILL-PM2:V,MILL-PA2:VH", "MILL-PM2.vm", "MILL-PM2.va"),
        ("t,MILL-PM4:I,MILL-PA4:IH", "MILL-PM4.im", "MILL-PM4.ia"),
        ("t,L3MAG,L3ANG", "L3.vm", "L3.va"),
        ("t,C2MAG,C2ANG", "C2.im", "C2.ia"),
        ("t,CurrentMag,CurrentAng", "pmu.im", "pmu.ia"),
        ("t,Mill:V1M,Mill:V1A", "Mill.V1.vm", "Mill.V1.va"),
        ("t,Mill Voltage,Mill Voltage Phase", "Mill.vm", "Mill.va"),
        ("t,Mill U/V,Mill U/°", "Mill_U.vm", "Mill_U.va"),
        ("Time,Sub:2:Ln:3,Sub:2:Ln:3\nT,IM,IA\nsec,A,DEG", "Sub_2_Ln_3.im", "Sub_2_Ln_3.ia"),
        ("All,Mill,Mill\nb:tnow in s,m:u in p.u.,m:u in deg", None, "Mill.m_u.va"),
    ],
)
def test_angles_come_in_radians_beside_their_magnitudes(read, header, magnitude, angle):
    block = read(f"{header}\n0,400,90\n1,400,-45\n").block
    np.testing.assert_allclose(block[angle], [np.pi / 2, -np.pi / 4])
    assert block.stream.channels[1].unit == "rad"
    assert magnitude is None or block[magnitude].tolist() == [400, 400]


@pytest.mark.parametrize(
    ("heading", "cell", "unit", "value"),
    [
        ("U / kV", "2", "V", 2e3),
        ("ROCOF/Hz/s", "2", "Hz/s", 2),
        ("s:speed in p.u.", "2", "pu", 2),
        ("w in rad/s", "2", "rad/s", 2),
        ("ramp MW/s", "2", "", 2),
        ("loss (mW)", "2", "MW", 2e-9),
        ("B (mS)", "2", "mS", 2),
        ("Voltage", "2.5 kV", "V", 2500),
    ],
)
def test_a_unit_is_found_wherever_it_stands(read, heading, cell, unit, value):
    block = read(f"Time/ms,{heading}\n0,{cell}\n20,{cell}\n").block
    assert (block.stream.rate, block.stream.channels[0].unit) == (50, unit)
    assert block.values[0, 0] == pytest.approx(value)


def test_small_angles_take_the_unit_that_their_neighbours_show(read):
    recording = read("t,A angle,B angle,C angle\n0,0,3,-30\n1,0,3,-30\n")
    np.testing.assert_allclose(recording.block.values[0], np.radians([0, 3, -30]))
    assert "taken as degrees" in said(recording)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [("Mill:Status", ["00 00"] * 3), ("STAT", ["0000", "0000", "00C0"]), ("x", ["", "3rd", "ok"])],
)
def test_a_column_of_words_is_left_out_with_a_note(read, heading, cells):
    recording = read(f"t,{heading},a.vm\n" + "".join(f"{n},{c},1\n" for n, c in enumerate(cells)))
    assert recording.block.stream.names == ["a.vm"]
    assert f'"{heading}", is text' in recording.notes[0]


def test_a_row_for_each_signal_becomes_a_column_for_each(read):
    lines = [f"{n / 10},{tag},{v + n}" for n in range(6) for tag, v in (("A:F", 55), ("B:F", 56))]
    block = read("Time,Point Tag,Value\n" + "\n".join(lines[:-1])).block
    np.testing.assert_array_equal(block["A.freq"], 55 + np.arange(6))
    np.testing.assert_array_equal(block["B.freq"], [56, 57, 58, 59, 60, np.nan])


@pytest.mark.parametrize(
    ("values", "note"),
    [
        ([0.01, 0.02, 0.01], "not near 50 or 60"),
        ([60, 0, 60], "1 values far"),
        ([49, 50, 51], None),
    ],
)
def test_a_frequency_that_no_grid_has_gets_a_note(read, values, note):
    notes = read("t,Frequency\n" + "".join(f"{n},{v}\n" for n, v in enumerate(values))).notes
    assert note in notes[0] if note else not notes


@pytest.mark.parametrize(
    ("name", "encoding"), [("Север", "cp1251"), ("北郊变", "gbk"), ("変電所", "shift_jis")]
)
def test_a_name_in_another_code_page_never_blocks_the_numbers(read, name, encoding):
    data = f"t,{name}:V magnitude (kV)\n0,230\n1,231\n".encode(encoding)
    recording = read(data)
    assert recording.block.values.tolist() == [[230e3], [231e3]]
    assert "--encoding" in recording.notes[0]
    assert read(data, encoding=encoding).block.stream.names == [f"{name}.vm"]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("Frequency,a.vm\n60.01,1\n60.02,1\n", {}, "no column looks like a time"),
        ("t,V angle\n0,170.5-\n1,171.5-\n", {}, 'not "170.5-"'),
        ("P,Q\n1,1\n3,1\n2,1\n", {}, "no column looks like a time"),
        (rows("time", [5 * 10**13, 5 * 10**13 + 9]), {}, "--time-unit"),
        (rows("time", [0, 1]), {"time_column": "tiem"}, 'Did you mean "time"'),
        ("t,V angle\n0,(170.5)\n1,(171.5)\n2,3\n", {}, r'not "\(170.5\)"'),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


def test_import_and_replay_take_the_same_options(cli, run, tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes("Узел.freq,такт\n50,100\n50,102\n50,104\n".encode("cp1251"))
    options = {"time_column": 2, "time_unit": "10 ms", "epoch": "2020-01-01", "encoding": "cp1251"}
    options["utc_offset"] = -5
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    shown = cli("import", path, *flags).stdout
    assert "column 2" in shown and "50 a second, 0.04 s, from 2020-01-01T05:00:01" in shown
    assert "--epoch" in cli("import", path, "--epoch=never", code=2).stderr
    field = {"use": "replay", "source": str(path)} | options
    result = run({"duration": 0.04, "federates": {"field": field}})
    assert result["field.frames"]["Узел.freq"].index.tolist() == [0, 0.02, 0.04]
    assert "column 2" in result.federates["field"]["notes"][0]
    with pytest.raises(cosim.InputError, match=r"field\.encoding: expected a name"):
        run({"duration": 1, "federates": {"field": field | {"encoding": "hex"}}})


def test_a_comment_in_another_code_page_does_not_block_a_scenario(run, tmp_path):
    text = "# Опыт\nduration: 1  # одна секунда\nfederates: {grid: {use: random-walk}}\n"
    (tmp_path / "a.yaml").write_bytes(text.encode("cp1251"))
    assert run(tmp_path / "a.yaml").summary["simulated_s"] == 1
