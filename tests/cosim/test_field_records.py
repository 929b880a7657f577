"""Relay records, captures and logs with the faults that real ones have."""

import struct

import numpy as np
import pytest

from cosim import InputError, Quality
from cosim.formats.c37118.configuration import Configuration, Format, Phasor, Station
from cosim.formats.c37118.frames import Frame, Kind
from cosim.formats.c37118.layout import Layout
from cosim.formats.c37118.leap_seconds import DELETED, OCCURRED, PENDING
from cosim.formats.recordings import read_recording
from federates.lab.concentrator import Concentrator
from federates.lab.receiver import Arrival

RECORD = {
    "station": "Mill",
    "revision": "2013",
    "unit": "A",
    "ratio": "1,1,P",
    "rates": "1\n2000,3",
    "date": "02/11/2022",
    "form": "ASCII",
    "zone": "+1,+1\n0,0\n",
}
CFG = """\
{station},P7,{revision}
1,1A,0D
1,IL1,A,,{unit},0.25,0,0,-32767,32767,{ratio}
50
{rates}
{date},09:00:00.000000
{date},09:00:00.000000
{form}
1
{zone}"""
MIDNIGHT = 1_483_228_800  # after the last leap second of 2016


@pytest.fixture
def record(tmp_path):
    def record(data=b"1,0,4\n2,500,8\n3,1000,12\n", saved_as="utf-8", options=None, **changes):
        (tmp_path / "a.cfg").write_bytes(CFG.format(**RECORD | changes).encode(saved_as))
        (tmp_path / "a.dat").write_bytes(data)
        return read_recording(tmp_path / "a.cfg", **options or {})

    return record


@pytest.fixture
def read(tmp_path):
    def read(content, name="gm.log", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(("name", "page"), [("Мельница", "cp1251"), ("西河站", "gbk")])
def test_a_relay_record_in_any_code_page_gives_its_numbers(record, read, name, page):
    unknown = record(station=name, saved_as=page)
    assert unknown.block.values[:, 0].tolist() == [1, 2, 3] and name in unknown.notes[0]
    named = record(station=name, saved_as=page, options={"encoding": page})
    assert named.block.stream.names == [f"{name}.IL1"] and not named.notes
    whole = f"--- file type: CFG ---\n{CFG.format(**RECORD | {'station': name})}"
    whole += "--- file type: DAT ASCII ---\n1,0,4\n2,500,8\n3,1000,12\n"
    for encoding in (page, "utf-16"):
        assert read(whole.encode(encoding), "b.cff").block.values[:, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("written", "unit", "factor"),
    [
        ("Ampere", "A", 1),
        ("KV", "V", 1e3),
        ("кВ", "V", 1e3),
        ("mA", "A", 1e-3),
        ("MW", "MW", 1),
        ("mW", "MW", 1e-9),
        ("mS", "mS", 1),
        ("ms", "s", 1e-3),
    ],
)
def test_a_comtrade_unit_keeps_its_letter_case(record, written, unit, factor):
    block = record(unit=written).block
    assert block.stream.channels[0].unit == unit and block.values[0, 0] == factor


@pytest.mark.parametrize("revision", ["1991", "1999", "2013"])
def test_the_mark_of_a_missing_value_is_never_a_current(record, revision):
    recording = record(b"1,0,4\n2,500,99999\n3,1000,40000\n", revision=revision)
    np.testing.assert_array_equal(recording.block.values[:, 0], [1, np.nan, 10000])
    assert "sample 2 of Mill.IL1" in recording.notes[0] and "beyond the" in recording.notes[1]


def test_a_record_is_dated_by_its_first_sample_or_says_why_not(record):
    def start(recording):
        return recording.block.stream.meta.get("start_utc")

    assert start(record()) == "2022-11-02T08:00:00+00:00"
    late = record(b"1,250000,4\n2,250500,8\n3,251000,12\n", rates="0\n0,3")
    assert start(late) == "2022-11-02T08:00:00.250000+00:00" and late.block.time[0] == 0
    old = {"revision": "1999", "zone": ""}
    assert start(record(**old)) is None and "time zone" in record(**old).notes[0]
    options = {"utc_offset": "-5", "date_order": "month-first"}
    assert start(record(**old, options=options)) == "2022-02-11T14:00:00+00:00"
    assert "not a valid date" in record(date="00/00/0000").notes[0]


def test_padding_and_a_ratio_of_zero_do_not_block_a_record(record):
    data = b"".join(struct.pack("<IIh", n, 0, 4 * n) for n in (1, 2, 3)) + b"\x1a" * 98
    recording = record(data, form="BINARY", ratio="0,0,S")
    assert recording.block.values[:, 0].tolist() == [1, 2, 3]
    assert recording.notes == ["Mill.IL1 has no transformer ratio, and stays in secondary values."]


def configuration(*names):
    return Configuration(tuple(Station(name, 1, Format(15), (Phasor("V"),)) for name in names), 10)


def data_frame(second, tenth, value=1, stats=(0,), quality=0):
    body = b"".join(struct.pack(">H4f", stat, value, 0, 60, 0) for stat in stats)
    return Frame(Kind.DATA, 1, second, tenth * 100_000, body, quality, version=1)


def capture(frames, names=("A",)):
    data = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101)
    for frame in [Frame(Kind.CFG2, 1, 0, 0, configuration(*names).pack(), version=1), *frames]:
        udp = struct.pack(">4H", 4713, 4712, 8 + len(frame.pack()), 0) + frame.pack()
        ip = struct.pack(">BBHHHBBHII", 0x45, 0, 20 + len(udp), 0, 0, 64, 17, 0, 1, 2) + udp
        data += struct.pack("<4I", 0, 0, len(ip), len(ip)) + ip
    return data


@pytest.mark.parametrize(
    ("stats", "quality", "flags"),
    [
        ((0x0340, 0), 0, [Quality.SUBSTITUTED | 5 << 6, 0]),
        ((0, 0), 0xF, [Quality.UNSYNCHRONISED | 7 << 6] * 2),
        ((0, 0), 4, [2 << 6] * 2),  # within 1 µs
        ((0, 0), 7, [Quality.UNSYNCHRONISED | 5 << 6] * 2),  # within 1 ms
        ((0x2000, 0), 0xF, [Quality.UNSYNCHRONISED, 0]),  # a concentrator's worst PMU
        ((0, 0), OCCURRED, [0, 0]),
    ],
)
def test_status_and_time_quality_are_read_in_frames_of_any_version(read, stats, quality, flags):
    frames = [data_frame(MIDNIGHT, tenth, 1, stats, quality) for tenth in range(3)]
    block = read(capture(frames, "AB"), "a.pcap").block
    assert block.quality[0, block.stream.index(["A.vm", "B.vm"])].tolist() == flags


LEAPS = {
    "the new day's first SOC twice": [(-1, PENDING), (0, PENDING), (0, OCCURRED), (1, OCCURRED)],
    "the old day's last SOC twice": [(-2, PENDING), (-1, PENDING), (-1, PENDING), (0, OCCURRED)],
    "with no warning": [(-1, 0), (0, 0), (0, OCCURRED), (1, OCCURRED)],
    "deleted": [(s, DELETED | (PENDING if s < 0 else OCCURRED)) for s in (-3, -2, 0, 1)],
}


@pytest.mark.parametrize("seconds", LEAPS.values(), ids=LEAPS)
def test_a_leap_second_loses_no_sample_in_a_capture_or_live(read, seconds):
    frames = [
        data_frame(MIDNIGHT + second, tenth, 10 * n + tenth, quality=quality)
        for n, (second, quality) in enumerate(seconds)
        for tenth in range(10)
    ]
    recording = read(capture(frames), "a.pcap")
    assert recording.block["A.vm"].tolist() == list(range(40))
    assert len(recording.notes) == 1 and "leap second" in recording.notes[0]
    layout = Layout(configuration("A"))
    concentrator = Concentrator([layout], 0.1)
    concentrator.begin(0)
    for n, frame in enumerate(frames):
        concentrator.add(0, Arrival(n / 10, frame, layout))
    assert concentrator.take(np.arange(40))["A.vm"].tolist() == list(range(40))


def test_frames_lost_around_a_leap_second_leave_a_gap_of_their_length(read):
    frames = [data_frame(MIDNIGHT - 1, 0, 0, quality=PENDING)]
    frames += [data_frame(MIDNIGHT + 1, 0, 30, quality=OCCURRED)]
    assert read(capture(frames), "a.pcap").block["A.vm"][30] == 30


def ptp4l(uptime, offset, tag="", prefix="ptp4l"):
    return f"{prefix}[{uptime:.3f}]: {tag} master offset {offset} s2 freq -40 path delay 900\n"


def phc2sys(uptime, offset, device="CLOCK_REALTIME phc", frequency=70):
    return f"phc2sys[{uptime:.3f}]: {device} offset {offset:9} s2 freq {frequency:+} delay 510\n"


@pytest.mark.parametrize(
    ("first", "second", "names"),
    [
        ({"tag": "[east.config]"}, {"tag": "[west.config:6]"}, ["east", "west"]),
        ({"tag": "eth0"}, {"tag": "eth1"}, ["eth0", "eth1"]),
        ({"prefix": "h ptp4l[71]: "}, {"prefix": "h ptp4l[72]: "}, ["ptp4l", "ptp4l_2"]),
    ],
)
def test_several_daemons_in_one_log_are_several_clocks(read, first, second, names):
    text = "".join(ptp4l(50 + n, n, **first) + ptp4l(50.7 + n, -n, **second) for n in range(5))
    block = read(text).block
    assert block.stream.targets == names and block.stream.rate == 1
    np.testing.assert_allclose(1e9 * block.values[:, [0, 3]], np.outer(range(5), [1, -1]))
    assert read(text, clock=names[1]).block.stream.targets == names[1:]
    with pytest.raises(InputError, match=f"has no clock.*{names[0]}"):
        read(text, clock="x")


def test_untagged_daemons_that_cannot_be_told_apart_get_a_note(read):
    text = "".join(ptp4l(50 + n, n) + ptp4l(50.3 + n, -n) for n in range(5))
    assert "message_tag" in read(text).notes[0]


@pytest.mark.parametrize("device", ["CLOCK_REALTIME phc", "phc", "[p.0.config] eth2 sys"])
@pytest.mark.parametrize("rate", [1, 10, 16])
def test_phc2sys_is_read_at_its_own_rate(read, device, rate):
    text = "phc2sys[8.000]: updating UTC offset to 37\n"
    recording = read(text + "".join(phc2sys(9 + n * 1.002 / rate, n, device) for n in range(40)))
    assert recording.block.stream.rate == rate and not recording.notes
    np.testing.assert_allclose(1e9 * recording.block.values, [[n, 70, 510] for n in range(40)])


def test_a_mixed_log_keeps_the_name_and_rate_of_its_ptp4l(read):
    text = "".join(
        ptp4l(20 + n, n)
        + f"ts2phc[{20 + n}.010]: [ts.cfg] ens2 master offset {n} s2 freq +3\n"
        + "".join(phc2sys(20.1 + n + k / 4, 4 * n + k, frequency=k) for k in range(4))
        for n in range(3)
    )
    recording = read(text)
    block = recording.block
    assert block.stream.targets == ["gm", "ts_ens2", "CLOCK_REALTIME"] and block.stream.rate == 1
    np.testing.assert_allclose(1e9 * block["CLOCK_REALTIME.error"], [0, 4, 8])
    np.testing.assert_allclose(1e9 * block["CLOCK_REALTIME.adjustment"], 1.5)
    assert "--clock CLOCK_REALTIME" in recording.notes[0]
