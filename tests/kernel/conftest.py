"""The tests of this folder run inside a virtual machine, as its root and on its own CAN interfaces.

The host collects them and puts a stand-in in the place of each. A second pytest in the guest collects them too, runs
the one that a stand-in names on the serial line, and answers with the outcome. So fixtures run only in the guest, while
-k, -x and the report work as ever.
"""

import json
import os
import select
import sys
from pathlib import Path

import pytest

from tests.kernel.forked import IN_GUEST
from tests.kernel.machine import Machine

_ABANDONED_AFTER_S = 300

collect_ignore_glob = [] if sys.platform == "linux" else ["test_*.py"]


class StandIn(pytest.Item):
    def __init__(self, *, machine, **arguments):
        super().__init__(**arguments)
        self._machine = machine

    def runtest(self):
        later = self.session.items[self.session.items.index(self) + 1 :]
        outcome = self._machine.run(self.nodeid, later[0].nodeid if later else None)
        self.add_report_section("call", "in the guest", outcome["output"])
        if outcome["failures"]:
            pytest.fail("\n".join(outcome["failures"]), pytrace=False)

    def reportinfo(self):
        return self.path, 0, self.name

    def repr_failure(self, excinfo):
        return str(excinfo.value) if excinfo.errisinstance(pytest.fail.Exception) else super().repr_failure(excinfo)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    machine = Machine()
    config.add_cleanup(machine.close)
    for position, item in enumerate(items):
        if Path(__file__).parent not in item.path.parents:
            continue
        if IN_GUEST not in os.environ:
            items[position] = item = StandIn.from_parent(item.parent, name=item.name, machine=machine)
        item.add_marker(pytest.mark.kernel)
        # The guest's limit comes first, for it can still say where the test hung. The host's includes the boot.
        item.add_marker(pytest.mark.timeout(240 if IN_GUEST in os.environ else 900))


class Reports(list):
    def pytest_runtest_logreport(self, report):
        self.append(report)


@pytest.hookimpl(tryfirst=True)
def pytest_runtestloop(session):
    if IN_GUEST not in os.environ:
        return None
    import tty

    assert not session.testsfailed, "the guest cannot collect the tests"
    items, reports = {item.nodeid: item for item in session.items}, Reports()
    session.config.pluginmanager.register(reports)
    with open("/dev/ttyS1", "rb") as orders, open("/dev/ttyS1", "w") as answers:
        tty.setraw(orders)
        print(json.dumps("ready"), file=answers, flush=True)
        while select.select([orders], [], [], _ABANDONED_AFTER_S)[0]:
            test_id, next_id = json.loads(orders.readline())
            reports.clear()
            session.config.hook.pytest_runtest_protocol(item=items[test_id], nextitem=items.get(next_id))
            failures = [report.longreprtext for report in reports if not report.passed]
            output = "\n".join(text for _, text in reports[-1].sections)
            print(json.dumps({"failures": failures, "output": output}), file=answers, flush=True)
    return True
