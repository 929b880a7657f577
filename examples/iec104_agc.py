"""Automatic generation control as an IEC 104 master on this host, in place of a control centre.

    cosim run iec104_agc.yaml &
    python iec104_agc.py [PORT [GAIN]]

`cosim check iec104_agc.yaml` prints the point map.
"""

import sys
import time

import c104

NOMINAL = 60.0  # Hz
BIAS = (20.6, 16.9)  # pu of power for one pu of frequency, in each area
READINGS, SETPOINTS = (10000, 10002, 10004, 10006), (30000, 30002)


def control(connection, readings, commands, gain):
    setpoints, last = [0.0, 0.0], 0.0
    while connection.is_connected:
        now, *frequencies, tie = (point.value for point in readings)
        if now > last and all(point.quality.is_good() for point in readings):
            for area, export in enumerate((tie, -tie)):
                error = export + BIAS[area] * (frequencies[area] / NOMINAL - 1)
                setpoints[area] -= gain * error * (now - last)
                commands[area].value = setpoints[area]
                commands[area].transmit(c104.Cot.ACTIVATION)
            last = now
        time.sleep(0.02)


def main(port=2404, gain=0.3):
    client = c104.Client(command_timeout_ms=300)  # it may overlook a quick confirmation
    connection = client.add_connection("127.0.0.1", int(port), c104.Init.MUTED)
    station = connection.add_station(common_address=1)
    readings = [station.add_point(address, c104.Type.M_ME_TF_1) for address in READINGS]
    commands = [station.add_point(address, c104.Type.C_SE_NC_1) for address in SETPOINTS]
    client.start()
    deadline = time.monotonic() + 60
    while not connection.is_connected:
        if time.monotonic() > deadline:
            sys.exit(f"Nothing listens on port {port}.")
        time.sleep(0.1)
    # Left to itself, c104 2.2.1 sometimes forgets to start the data transfer.
    while connection.is_connected and connection.is_muted:
        connection.unmute()
        time.sleep(0.1)
    connection.interrogation(common_address=1)
    control(connection, readings, commands, float(gain))
    client.stop()
    print("The run has ended.")


if __name__ == "__main__":
    main(*sys.argv[1:])
