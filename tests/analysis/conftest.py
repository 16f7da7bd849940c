import pytest

from tests.analysis.logs import Bench


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)
