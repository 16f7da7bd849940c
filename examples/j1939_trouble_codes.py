"""Print an ECU's active trouble codes: python j1939_trouble_codes.py INTERFACE CHANNEL ADDRESS"""

import sys

from fieldcan import FieldcanError, Link
from fieldcan.j1939 import BlockingNode, Diagnostics

DM1 = 65226

interface, channel, address = sys.argv[1:]
try:
    with Link(interface, channel) as link, BlockingNode(link) as node:
        diagnostics = Diagnostics.from_bytes(node.request(DM1, int(address, 0), timeout_s=5).data)
except FieldcanError as error:
    sys.exit(str(error))
print("lamps:", ", ".join(diagnostics.lamps) or "none")
for code in diagnostics.codes:
    print(code)
