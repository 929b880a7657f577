import struct
import tracemalloc
from datetime import UTC, datetime, timedelta

import comtrade
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cosim import Channel, InputError, Quality, Stream
from cosim.formats.c37118.configuration import Configuration, Format, Phasor, Station
from cosim.formats.c37118.frames import Frame, Kind
from cosim.formats.recordings import read_recording
from cosim.formats.recordings.comtrade import write_comtrade
from cosim.formats.stream_files import write_parquet

TICKS = np.delete(np.arange(40), [7, 8])
VALUES = np.column_stack([230.5 + TICKS / 8, 170.25 - 8.5 * TICKS, 59.95 + TICKS / 1000])
NOON = datetime(2024, 3, 21, 12, tzinfo=UTC)
TIMES = {
    "rounded": lambda t: f"{t:.2f}",
    "unix": lambda t: f"{NOON.timestamp() + t:.3f}",
    "unix ms": lambda t: f"{1e3 * (NOON.timestamp() + t):.0f}",
    "iso": lambda t: (NOON + timedelta(seconds=t)).isoformat(timespec="milliseconds"),
    "zoned": lambda t: f"2024-03-21 13:30:{t:06.3f}+01:30",
    "american": lambda t: f"3/21/2024 12:00:{t:06.3f} PM",
    "german": lambda t: f"21.03.2024 12:00:{t:06.3f}",
    "midnight": lambda t: f"{NOON + timedelta(hours=12, seconds=t - 0.5):%H:%M:%S.%f}",
}
HEADERS = {
    "three rows": ["Time,North,,", ",Voltage Magnitude,Voltage Angle,Frequency", ",kV,deg,Hz"],
    "brackets": ["Timestamp,North: V mag (kV),North: V angle [°],North: Freq"],
    "historian": ["Export of 2024-03-21", "", "Time,North:VPHM (kV),North:VPHA,North:FREQ"],
    "ours": ["time,North.vm (kV),North.va (deg),North.freq"],
}
PTP4L = """\
ptp4l[99.500]: port 1: LISTENING to UNCALIBRATED on RS_SLAVE
ptp4l[100.001]: master offset     -52011 s0 freq      +0 path delay       712
ptp4l[101.002]: master offset        -25 s2 freq  -12345 path delay       713
Mar 21 12:00:04 host ptp4l[871]: [104.001] master offset 7 s2 freq +10 path delay 714
"""
CFG_1999 = """\
North,relay,1999
3,2A,1D
1,VA,A,,kV,0.5,1,0,-32767,32767,1,1,P
2,IA,A,,A,0.01,0,0,-32767,32767,600,5,S
1,Trip,,,0
50
1
1000,3
21/03/2024,12:00:00.000000
21/03/2024,12:00:00.001000
{}
1
"""


def table(header="three rows", time="rounded", delimiter=",", decimal="."):
    rows = [line.replace(",", delimiter) for line in HEADERS[header]]
    for tick, values in zip(TICKS, VALUES, strict=True):
        stamp = TIMES[time](tick / 60)
        stamp = stamp.replace(".", decimal) if stamp.count(".") == 1 else stamp
        rows.append(delimiter.join([stamp, *(f"{v:.4f}".replace(".", decimal) for v in values)]))
    return "\n".join(rows) + "\n"


def capture(segments, port=4712):
    """Wrap (sequence number, bytes) as TCP over IPv4 in a pcap file."""
    data = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101)
    for sequence, payload in segments:
        tcp = struct.pack(">HHIIBBHHH", port, 50000, sequence % 2**32, 0, 0x50, 0x10, 0, 0, 0)
        ip = struct.pack(">BBHHHBBHII", 0x45, 0, 40 + len(payload), 0, 0, 64, 6, 0, 1, 2)
        data += struct.pack("<4I", 0, 0, *[40 + len(payload)] * 2) + ip + tcp + payload
    return data


def conversation(ticks, *phasors):
    station = Station("PMU", 1, Format(15), tuple(map(Phasor, phasors)), nominal_hz=50)
    frames = [Frame(Kind.CFG2, 1, 0, 0, Configuration((station,), 50).pack())]
    for tick in ticks:
        numbers = [tick, 0] * len(phasors) + [50, 0]
        body = struct.pack(f">H{len(numbers)}f", 0, *numbers)
        frames.append(Frame(Kind.DATA, 1, 1_700_000_000 + tick // 50, tick % 50 * 20_000, body))
    return b"".join(frame.pack() for frame in frames)


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("time", TIMES)
def test_a_table_reads_the_same_however_it_was_exported(read, header, time):
    for delimiter, decimal, encoding in (
        (",", ".", "utf-8-sig"),
        (";", ",", "cp1252"),
        ("\t", ",", "utf-16"),
    ):
        text = table(header, time, delimiter, decimal).replace("\n", "\r\n")
        block = read(text.encode(encoding)).block
        assert block.stream.names == ["North.vm", "North.va", "North.freq"]
        assert [channel.unit for channel in block.stream.channels] == ["V", "rad", "Hz"]
        assert block.stream.rate == 60 and np.array_equal(block.time, np.arange(40) / 60)
        np.testing.assert_allclose(block.values[TICKS], VALUES * [1e3, np.pi / 180, 1])
        assert block.missing[7:9].all() and block.missing.sum() == 6
        dated = time not in ("rounded", "midnight")
        assert block.stream.meta.get("start_utc") == (NOON.isoformat() if dated else None)


@pytest.mark.parametrize("rate", [0.2, 10, 24, 25, 30, 48, 50, 60, 100, 120])
@pytest.mark.parametrize("ticks", [[0, 1, 3], range(7), [*range(3000), 3500]])
def test_the_rate_is_found_from_times_in_milliseconds(read, rate, ticks):
    text = "time,a.vm\n" + "".join(f"{tick / rate:.3f},{tick}\n" for tick in ticks)
    block = read(text).block
    assert block.stream.rate == rate and block["a.vm"][list(ticks)].tolist() == list(ticks)


def test_phases_and_currents_are_told_from_angles(read):
    header = "t,A:VA Magnitude,A:VA Angle,A:IA Magnitude,A:IA Angle,A:dF/dt,A:Status"
    block = read(f"{header}\n0,1,90,3,-90,5,OK\n1,1,90,3,,5,OK\n").block
    assert block.stream.names == ["A.VA.vm", "A.VA.va", "A.IA.im", "A.IA.ia", "A.rocof"]
    assert block["A.IA.ia"][0] == -np.pi / 2 and block.missing.sum() == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,a.vm\n0,1\n1,1.O\n", r"csv:3  column 2.*1\.O"),
        ("time,a.vm,b.vm\n0,1,2\n1,1\n2,1,2\n", "csv:3  this row has 2 cells"),
        ("time,V angle\n0,1\n1,2\n", "csv:1 .*--angles"),
        ('time,a.vm\n0,"1,234"\n1,"1,235"\n', "csv:2 .*decimals or thousands"),
        ("time,a.vm\n" + "12:00:00,1\n" * 3 + "12:00:01,1\n" * 3, "repeat, first at line 3"),
        ("time,a.vm\n0,1\n1,1\n2,1\n99999999,1\n", "between line 4 and line 5"),
        ("time,a.vm\n2024-02-30 10:00:00,1\n", "csv:2 .*no valid date"),
        ("Time (cycles),a.vm\n0,1\n1,1\n", 'times are in "cycles"'),
        ("0,1\n1,2\n", "expected a header"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_ptp4l_log_becomes_a_servo_stream(read):
    block = read(PTP4L, "bus16.log").block
    assert block.stream.names == ["bus16.error", "bus16.adjustment", "bus16.delay"]
    np.testing.assert_allclose(block.values[[1, 4]] * 1e9, [[-25, -12345, 713], [7, 10, 714]])
    flags = [Quality.UNSYNCHRONISED, 0, Quality.MISSING, Quality.MISSING, 0]
    assert block.quality[:, 0].tolist() == flags


def test_tcp_is_put_back_in_order_and_a_configuration_may_change(read):
    data = conversation(range(10), "VA") + conversation(range(12, 20), "VB", "VA")
    segments = [(2**32 - 100 + at, data[at : at + 23]) for at in range(0, len(data), 23)]
    segments[3], segments[6] = segments[6], segments[3]
    segments.insert(9, segments[4])
    recording = read(capture(segments))
    expected = np.where(np.isin(np.arange(20), [10, 11]), np.nan, np.arange(20))
    np.testing.assert_array_equal(recording.block["PMU.VA.vm"], expected)
    assert np.isnan(recording.block["PMU.VB.vm"]).sum() == 12
    lossy = read(capture(segments[:-2] + segments[-1:]))
    assert "skipped" in lossy.notes[0] and len(lossy.block) < 20


def test_sources_on_one_host_are_told_apart_by_port(read):
    first = capture([(0, conversation(range(3), "VA"))])
    second = capture([(0, conversation(range(2, 4), "VA"))], port=4713)[24:]
    data_alone = conversation([4], "VA")[len(conversation([], "VA")) :]
    recording = read(first + second + capture([(0, data_alone)], port=4714)[24:])
    np.testing.assert_array_equal(recording.block["PMU.VA.vm"], [0, 1, 2, np.nan, np.nan])
    np.testing.assert_array_equal(recording.block["PMU_2.VA.vm"], [np.nan, np.nan, 2, 3, 4])
    assert not recording.notes


def test_repeated_and_moved_stamps_in_a_capture_are_noted(read):
    body = struct.pack(">H4f", 0, 9, 0, 50, 0)
    late = Frame(Kind.DATA, 1, 1_700_000_000, 25_000, body).pack()
    recording = read(capture([(0, conversation(range(3), "VA") + late)]))
    assert recording.block["PMU.VA.vm"].tolist() == [0, 1, 2]
    assert "1 samples repeat" in recording.notes[0] and "0.005 s" in recording.notes[1]


@pytest.mark.parametrize(
    ("heading", "step"),
    [("Time (msec)", 1e-3), ("Time [h]", 3600), ("time_ms", 1e-3), ("Time (UTC)", 1)],
)
def test_times_are_read_in_their_unit_and_an_unnamed_column_is_noted(read, heading, step):
    recording = read(f"{heading},,a.vm\n0,5,1\n1,5,1\n2,5,1\n")
    np.testing.assert_allclose(recording.block.time, step * np.arange(3))
    assert recording.notes == ["column 2 has no heading, and was left out."]


def test_a_lost_row_of_ascii_comtrade_is_refused(read, tmp_path):
    (tmp_path / "a.dat").write_text("1,0,1,1,0\n3,2000,1,1,0\n")
    with pytest.raises(InputError, match="line 2, is out of sequence"):
        read(CFG_1999.format("ASCII"), "a.cfg")


def test_a_fragmented_datagram_on_a_vlan_is_joined(read):
    data = conversation(range(5), "VA")
    udp = struct.pack(">4H", 4713, 4712, 8 + len(data), 0) + data
    file = struct.pack(">IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 65535, 1)
    for offset, piece in (96, udp[96:]), (0, udp[:96]):
        place = offset // 8 if offset else 0x2000
        ip = struct.pack(">BBHHHBBHII", 0x45, 0, 20 + len(piece), 7, place, 64, 17, 0, 1, 2)
        packet = bytes(12) + bytes.fromhex("8100 0005 0800") + ip + piece + b"padding"
        file += struct.pack(">4I", 0, 0, len(packet), len(packet)) + packet
    recording = read(file)
    assert recording.block["PMU.VA.vm"].tolist() == [0, 1, 2, 3, 4] and not recording.notes


@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
def test_comtrade_of_1999_is_scaled_to_primary_values(read, tmp_path, form):
    rows = [(1, 0, 100, 200, 0), (2, 1000, -100, 300, 1), (3, 2000, -32768, 400, 1)]
    text = "".join(",".join(map(str, row)) + "\r\n" for row in rows).replace("-32768", "99999")
    binary = b"".join(struct.pack("<IIhhH", *row) for row in rows)
    data = text.encode() if form == "ASCII" else binary
    (tmp_path / "FAULT.DAT").write_bytes(data)
    parts = f"--- file type: CFG ---\n{CFG_1999.format(form)}--- file type: DAT {form} ---\n"
    for recording in read(CFG_1999.format(form), "fault.cfg"), read(parts.encode() + data, "a.cff"):
        expected = [[51e3, 240, 0], [-49e3, 360, 1], [np.nan, 480, 1]]
        np.testing.assert_allclose(recording.block.values, expected)
        assert recording.block.stream.names == ["North.VA", "North.IA", "North.Trip"]
        assert recording.block.time.tolist() == [0, 0.001, 0.002]


@pytest.mark.parametrize("rate", [30.0, None])
def test_exported_comtrade_opens_elsewhere_with_the_same_values(tmp_path, rate):
    random = np.random.default_rng(1)
    channels = [Channel("bus1.freq", "Hz"), Channel("bus1.offset", "s"), Channel("bus1.vm", "pu")]
    stream = Stream(channels + [Channel(f"line{n}.closed") for n in range(17)], rate)
    time = np.arange(50) / 30 if rate else np.append(0, np.sort(random.random(49))) * 1e4
    analog = random.standard_normal((50, 3)) * [0.01, 1e-7, 0] + [60, 0, 1]
    analog[4, 0] = np.nan
    values = np.hstack([analog, random.random((50, 17)) < 0.5])
    block = stream.block(time, values, missing=np.isnan(values))
    write_comtrade(tmp_path / "a.cfg", stream, [block.rows(slice(20)), block.rows(slice(20, 50))])
    theirs = comtrade.load(str(tmp_path / "a.cfg"), use_double_precision=True)
    ours = read_recording(tmp_path / "a.cfg").block
    assert theirs.analog_channel_ids + theirs.status_channel_ids == stream.names
    assert ours.stream.names == stream.names
    bound = 1e-9 * (np.nanmax(analog, axis=0) - np.nanmin(analog, axis=0))
    for times, found in (
        (theirs.time, np.array([*theirs.analog, *theirs.status]).T),
        (ours.time, ours.values),
    ):
        np.testing.assert_allclose(times, time, atol=3e-6)
        assert np.array_equal(np.isnan(found), np.isnan(values))
        assert (np.nan_to_num(np.abs(found - values)) <= np.pad(bound, (0, 17))).all()


def test_import_writes_a_row_per_sample_and_overwrites_nothing(cli, tmp_path):
    (tmp_path / "pmu.csv").write_text(table())
    assert "2 samples are absent" in cli("import", "pmu.csv", "--out", "pmu.parquet").stdout
    found = pd.read_parquet(tmp_path / "pmu.parquet")
    np.testing.assert_allclose(found["North.freq"][TICKS], VALUES[:, 2])
    assert "--overwrite" in cli("import", "pmu.csv", "--out", "pmu.parquet", code=2).stderr


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    (folder / "a.csv").write_text(table())
    (folder / "b.csv").write_text(table("historian", "iso", ";", ","))
    (folder / "c.log").write_text(PTP4L)
    (folder / "d.pcap").write_bytes(capture([(0, conversation(range(9), "VA"))]))
    (folder / "e.cfg").write_text(CFG_1999.format("ASCII"))
    (folder / "e.dat").write_text("1,0,1,2,0\n2,1000,3,4,1\n3,2000,5,6,1\n")
    block = read_recording(folder / "a.csv").block
    write_comtrade(folder / "f.cfg", block.stream, [block])
    write_parquet(folder / "g.parquet", block.stream, [block])
    packet = (folder / "d.pcap").read_bytes()[40:]
    blocks = {
        0x0A0D0D0A: struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1),
        1: struct.pack("<HHI", 101, 0, 0),
        6: struct.pack("<5I", 0, 0, 0, len(packet), len(packet)) + packet + bytes(-len(packet) % 4),
    }
    sizes = {kind: struct.pack("<I", len(body) + 12) for kind, body in blocks.items()}
    parts = [struct.pack("<I", k) + sizes[k] + body + sizes[k] for k, body in blocks.items()]
    (folder / "h.pcapng").write_bytes(b"".join(parts))
    return folder


SPLINTERS = [
    b"",
    b"\n",
    b",",
    b";",
    b'"',
    b"-",
    b".",
    b"\0",
    b"\xff" * 4,
    b"9" * 12,
    b"e99",
    b"nan",
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name",
    [
        "a.csv",
        "b.csv",
        "c.log",
        "d.pcap",
        "e.cfg",
        "e.dat",
        "f.cfg",
        "f.dat",
        "g.parquet",
        "h.pcapng",
    ],
)
@settings(max_examples=60)
@given(st.randoms(use_true_random=True))
def test_a_mutated_recording_is_read_or_refused_with_a_place(samples, name, random):
    path = samples / name
    original = path.read_bytes()
    data = bytearray(original)
    for _ in range(random.randint(1, 4)):
        place = random.randrange(len(data) + 1)
        cut = random.choice([0, 1, 1, 1, 4, 30, len(data)])
        data[place : place + cut] = random.choice([*SPLINTERS, random.randbytes(cut % 5)])
    path.write_bytes(data)
    tracemalloc.start()
    try:
        block = read_recording(path).block
    except InputError as error:
        assert error.problems[0].file.startswith(str(path.with_suffix("")))
    else:
        assert len(block) and np.isfinite(block.time).all()
        assert np.array_equal(~np.isfinite(block.values), block.missing)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        path.write_bytes(original)
    assert peak < 200e6


@given(st.integers(0, 2**32))
def test_nonsense_under_a_right_checksum_is_read_or_refused(tmp_path_factory, seed):
    random, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "odd.pcap"
    body = bytearray(Configuration((Station("A", 1, Format(0), (Phasor("V"),)),), 50).pack())
    body[random.integers(len(body))] = random.integers(256)
    frames = [Frame(Kind.CFG2, 1, 0, 0, bytes(body))]
    for second in random.integers(2 ** random.integers(1, 33), size=3).tolist():
        frames.append(Frame(Kind.DATA, 1, second, 0, random.bytes(10)))
    path.write_bytes(capture([(0, b"".join(frame.pack() for frame in frames))]))
    try:
        assert read_recording(path).block.values.size < 3e6
    except InputError as error:
        assert error.problems[0].file == str(path)
