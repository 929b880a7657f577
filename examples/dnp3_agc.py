"""Automatic generation control as a DNP3 master on this host, in place of a control centre.

    cosim run dnp3_agc.yaml &
    python dnp3_agc.py [PORT [GAIN]]

`cosim check dnp3_agc.yaml` prints the point map.
"""

import sys
import threading
import time

import opendnp3 as dnp3

NOMINAL = 60.0  # Hz
BIAS = (20.6, 16.9)  # pu of power for one pu of frequency, in each area
ONLINE = 0x01


class Readings(dnp3.ISOEHandler):
    """The latest value of each analog input, or None while it is not online."""

    def __init__(self):
        super().__init__()
        self.values = [None] * 4

    def BeginFragment(self, info):
        pass

    def EndFragment(self, info):
        pass

    def Process(self, info, points):
        for point in points:
            if isinstance(point.value, dnp3.Analog):
                online = point.value.flags.value & ONLINE
                self.values[point.index] = point.value.value if online else None


class Link(dnp3.IChannelListener):
    def __init__(self):
        super().__init__()
        self.up = threading.Event()

    def OnStateChange(self, state):
        self.up.set() if state == dnp3.ChannelState.OPEN else self.up.clear()


def control(master, link, readings, gain):
    setpoints, last = [0.0, 0.0], 0.0
    while link.up.is_set():
        now, *frequencies, tie = values = list(readings.values)
        if None not in values and now > last:
            for area, export in enumerate((tie, -tie)):
                error = export + BIAS[area] * (frequencies[area] / NOMINAL - 1)
                setpoints[area] -= gain * error * (now - last)
                command = dnp3.AnalogOutputFloat32(setpoints[area])
                master.SelectAndOperate(command, area, lambda result: None)
            last = now
        time.sleep(0.02)


def main(port=20000, gain=0.3):
    manager, link, readings = dnp3.DNP3Manager(1), Link(), Readings()
    tenth = dnp3.TimeDuration.Milliseconds(100)
    retry, hosts = dnp3.ChannelRetry(tenth, tenth), [dnp3.IPEndpoint("127.0.0.1", int(port))]
    channel = manager.AddTCPClient("link", dnp3.LogLevels(0), retry, hosts, "127.0.0.1", link)
    configuration = dnp3.MasterStackConfig()
    configuration.link.LocalAddr, configuration.link.RemoteAddr = 1, 10
    configuration.master.disableUnsolOnStartup = False
    application = dnp3.IMasterApplication()
    master = channel.AddMaster("master", readings, application, configuration)
    master.AddClassScan(dnp3.ClassField.AllEventClasses(), tenth, readings)
    master.Enable()
    if link.up.wait(60):
        control(master, link, readings, float(gain))
        print("The run has ended.")
    else:
        print(f"Nothing listens on port {port}.")
    manager.Shutdown()


if __name__ == "__main__":
    main(*sys.argv[1:])
