"""Holds 39 PMUs at 60 frames a second, and measures how late a client in another process gets them.

    python benchmarks/bench_realtime.py [SECONDS]

A frame's lateness is when it was read, less its time stamp. A second client never reads.
"""

import argparse
import socket
import subprocess
import sys
import tempfile
import time

import numpy as np

import cosim
from cosim.formats.c37118.frames import Command, Frame, Kind, Splitter

RATE = 60


def connect(port: int, server: subprocess.Popen[bytes]) -> socket.socket:
    while server.poll() is None:
        try:
            link = socket.create_connection(("127.0.0.1", port))
        except ConnectionError:
            time.sleep(0.02)
        else:
            link.sendall(Frame(Kind.COMMAND, 1, 0, 0, Command.ON.to_bytes(2)).pack())
            return link
    sys.exit("The run ended before it served anything.")


def lateness(link: socket.socket) -> np.ndarray:
    splitter, found = Splitter(), []
    while data := link.recv(1 << 16):
        now = time.time()
        found += [now - frame.second - frame.fraction / 1e6 for frame in splitter.feed(data)]
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", nargs="?", type=float, default=300)
    seconds = parser.parse_args().seconds
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    changes = [
        f"duration={seconds}",
        f"federates.grid.rate={RATE}",
        f"federates.server.port={port}",
        "federates.detector={use: pmu-residual, inputs: {frames: pmu.frames}}",
    ]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "cosim", "run", "lab-c37118", "--no-report"]
        command += ["--out", folder, *(word for change in changes for word in ("--set", change))]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
            try:
                with connect(port, server) as reader, connect(port, server):
                    late = lateness(reader)
                if server.wait():
                    sys.exit("The run failed.")
            finally:
                server.terminate()
        summary = cosim.load(folder).summary
    paced, served = summary["realtime"], summary["federates"]["server"]
    median, p99, worst = 1e3 * np.quantile(late, [0.5, 0.99, 1])
    print(f"39 PMUs at {RATE} frames/s for {seconds:g} s, with a spoofer and a detector")
    print(f"engine: {summary['federates']['grid']['engine']}")
    print(f"frames read: {len(late)} of {served['frames']}")
    print(f"within one frame period: {np.sum(late <= 1 / RATE) / served['frames']:.2%} (aim: 99%)")
    print(f"lateness: median {median:.2f} ms, 99th percentile {p99:.2f} ms, worst {worst:.1f} ms")
    print(f"exchanges that overran: {paced['overruns']} of {paced['exchanges']}")
    print(
        f"busy share of the wall clock: {paced['mean_busy_s'] * paced['exchanges'] / seconds:.0%}"
    )


if __name__ == "__main__":
    main()
