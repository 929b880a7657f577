"""Automatic generation control as a Modbus client, in place of a PLC.

    cosim run lab-modbus &
    python modbus_agc.py [PORT [GAIN]]

`cosim check lab-modbus` prints the register map.
"""

import math
import sys
import time

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

NOMINAL = 60.0  # Hz
BIAS = (20.6, 16.9)  # pu of power for one pu of frequency, in each area


def control(client, gain):
    floats = client.DATATYPE.FLOAT32
    setpoints, last = [0.0, 0.0], 0.0
    while True:
        registers = client.read_input_registers(0, count=8).registers
        now, *frequencies, tie = client.convert_from_registers(registers, floats)
        if now > last and all(map(math.isfinite, [*frequencies, tie])):
            for area, export in enumerate((tie, -tie)):
                error = export + BIAS[area] * (frequencies[area] / NOMINAL - 1)
                setpoints[area] -= gain * error * (now - last)
            client.write_registers(0, client.convert_to_registers(setpoints, floats))
            last = now
        time.sleep(0.02)


def main(port=5020, gain=0.3):
    client = ModbusTcpClient("127.0.0.1", port=int(port), retries=0)
    deadline = time.monotonic() + 60
    while not client.connect():
        if time.monotonic() > deadline:
            sys.exit(f"Nothing listens on port {port}.")
        time.sleep(0.5)
    try:
        control(client, float(gain))
    except (ModbusException, OSError):
        print("The run has ended.")


if __name__ == "__main__":
    main(*sys.argv[1:])
