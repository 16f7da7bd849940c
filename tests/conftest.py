import uuid

import pytest

from fieldcan import Link
from tests.support import running_oilgate


@pytest.fixture
def channel():
    """The name of a python-can virtual bus of the test's own."""
    return uuid.uuid4().hex


@pytest.fixture
def open_link(channel):
    """Opens any number of links on that bus."""
    links = []

    def open_one(**options):
        links.append(Link("virtual", channel, **options))
        return links[-1]

    yield open_one
    for link in links:
        link.close()


@pytest.fixture
def hub_channel():
    """A running `oilgate hub`, as the channel that `-i slcan` takes."""
    with running_oilgate("hub", "127.0.0.1:0") as hub:
        yield hub.stdout.readline().split()[-1]
