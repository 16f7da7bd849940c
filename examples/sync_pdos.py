"""Have a node send its second TPDO on SYNC, print five of them, and put its transmission type back.

python examples/sync_pdos.py socketcan can0 100 eds/lubcos-h2o.eds
"""

import queue
import sys

from fieldcan import Link
from fieldcan.canopen import BlockingRemoteNode, Pdo, SyncProducer

interface, channel, node_id, eds = sys.argv[1:]
received: queue.Queue[Pdo] = queue.Queue()

with Link(interface, channel) as link, BlockingRemoteNode(link, int(node_id), eds) as node:
    before = node.configure_tpdo(2)
    node.configure_tpdo(2, transmission_type=1)
    try:
        node.subscribe_tpdos(lambda pdo: pdo.number == 2 and received.put(pdo))
        node.nmt("start")
        with SyncProducer(link, period_s=0.1):
            for _ in range(5):
                print(received.get(timeout=10))
    finally:
        node.configure_tpdo(2, transmission_type=before.transmission_type)
