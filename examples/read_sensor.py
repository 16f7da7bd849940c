"""Print an oil sensor's readings and its last three records.

python examples/read_sensor.py sim:opcom
python examples/read_sensor.py canopen:10 socketcan can0
"""

import sys

from oilgate import BlockingSensor

source, interface, channel = (*sys.argv[1:], None, None)[:3]

with BlockingSensor(source, interface, channel) as sensor:
    print(sensor.identity.product, sensor.identity.serial_number)
    for name, value in sensor.read().values.items():
        print(f"{name:10} {'not available' if value is None else value}")
    for record in sensor.history(last=3):
        print("record at", record.values.get("Time"), "h")
