"""Every fuzz target on its seeds and on seeded changes to them. This needs no atheris."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzz import NAMES, load_target

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("name", NAMES)
def test_the_seeds_are_understood(name):
    target = load_target(name)
    assert [seed for seed in target.seeds if not target.run(seed)] == []


@pytest.mark.parametrize("name", NAMES)
def test_only_our_own_errors_come_out(name):
    target = load_target(name)

    @settings(derandomize=True, deadline=None, database=None, max_examples=300 if target.record_bytes else 60)
    @given(st.sampled_from(target.seeds), st.randoms(use_true_random=True), st.integers(1, 4))
    def check(data, rng, changes):
        for _ in range(changes):
            data = target.mutate(data, rng)
        target.run(data)

    check()
