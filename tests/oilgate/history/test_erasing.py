"""A memory is erased only when each record in it is on the disk, whatever arrives meanwhile."""

import csv
import json
import os

import pytest

from oilgate import CommandFailed, HistorySize, InvalidValue, NotSupported, save_history
from tests.rigs.puppet import Puppet, record


class Memory(Puppet):
    """A full one is a ring that is overwritten in place, from `front` on. Without `has_times`, it shows no order."""

    def __init__(self, used, capacity=1000, *, has_times=True, front=0):
        super().__init__(capacity=capacity)
        self.has_times, self.front, self.made, self.erased = has_times, front, used, None
        self.memory = [record(number, values=has_times) for number in range(used)]
        self.appear()

    def measure(self, count):
        for _ in range(count):
            new, self.made = record(self.made, values=self.has_times), self.made + 1
            if len(self.memory) < self.capacity:
                self.memory.append(new)
            else:
                self.memory[self.front], self.front = new, (self.front + 1) % self.capacity
        self.change(Time=100.0 + self.made)

    async def _do(self, action):
        self.erased, self.memory = self.memory, []


async def erase(sensor, path, bursts):
    """`bursts` are the records that it makes whenever a new file has been written."""

    def before_record():
        if path.exists() and (size := path.stat().st_size) not in sizes and waiting:
            sizes.add(size)
            sensor.measure(waiting.pop(0))

    sizes, waiting, sensor.before_record = set(), list(bursts), before_record
    result = await save_history(sensor, path, erase=True)
    saved = [bytes.fromhex(json.loads(line)["raw"]) for line in path.read_text().splitlines()]
    assert (waiting, result.count, len(set(saved))) == ([], len(saved), len(saved))
    return set(saved)


@pytest.mark.parametrize("has_times", [True, False])
@pytest.mark.parametrize("bursts", [(), (1,), (3, 1), (4,), (5,), (40, 2)])
@pytest.mark.parametrize("used", [1, 50])
async def test_what_arrives_while_saving_is_saved_once(tmp_path, used, bursts, has_times):
    sensor = Memory(used, has_times=has_times)
    assert await erase(sensor, tmp_path / "h.jsonl", bursts) == {each.raw for each in sensor.erased}
    assert len(sensor.erased) == used + sum(bursts)


@pytest.mark.parametrize("front", [0, 30, 70, 99])
@pytest.mark.parametrize("bursts", [(1,), (1, 1, 1), (2, 3)])
async def test_a_full_ring_without_times_is_followed_where_it_is_overwritten(tmp_path, front, bursts):
    sensor = Memory(100, 100, has_times=False, front=front)
    assert await erase(sensor, tmp_path / "h.jsonl", bursts) >= {each.raw for each in sensor.erased}


@pytest.mark.parametrize("burst", [3, 4, 5, 40])
async def test_a_full_ring_with_times_loses_no_record_of_a_burst(tmp_path, burst):
    class Shifting(Memory):
        def measure(self, count):
            super().measure(count)
            self.memory.sort(key=lambda each: each.values["Time"])

    sensor = Shifting(100, 100)
    assert await erase(sensor, tmp_path / "h.jsonl", [burst]) == {record(n).raw for n in range(100 + burst)}


async def test_late_records_of_text_reach_a_stream_and_its_disk_before_the_erase(tmp_path, monkeypatch):
    def arrive():
        if sensor.served == 9:
            sensor.memory += [record(number, raw=False) for number in (10, 11)]

    def fsync(_):
        if sensor.erased is None:
            on_disk[:] = csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines())

    sensor, path, on_disk = Memory(0), tmp_path / "h.csv", []
    sensor.memory, sensor.before_record = [record(number, raw=False) for number in range(10)], arrive
    monkeypatch.setattr(os, "fsync", fsync)
    with path.open("w", encoding="utf-8") as stream:
        await save_history(sensor, stream, erase=True)
    assert [float(row["Time"]) for row in on_disk] == [number / 10 for number in range(12)]
    assert len(sensor.erased) == 12


async def test_a_source_that_cannot_erase_says_so_before_the_long_read(tmp_path):
    class Listening(Memory):
        def check_reachable(self, what):
            raise NotSupported("it only listens")

    with pytest.raises(NotSupported):
        await save_history(sensor := Listening(10), tmp_path / "h.csv", erase=True)
    assert sensor.served == 0


async def test_a_memory_that_never_rests_is_not_erased(tmp_path):
    sensor = Memory(10)
    with pytest.raises(CommandFailed, match="nothing was erased"):
        await erase(sensor, tmp_path / "h.jsonl", [1] * 100)
    assert sensor.erased is None


async def test_a_memory_that_keeps_a_record_back_is_not_erased(tmp_path):
    class Withholding(Memory):
        async def _history_size(self):
            return HistorySize(self.capacity, len(self.memory) + 1)

    with pytest.raises(CommandFailed, match="nothing was erased"):
        await save_history(sensor := Withholding(10), tmp_path / "h.csv", erase=True)
    assert sensor.erased is None


@pytest.mark.parametrize("selection", [{"start": 1}, {"count": 10}, {"last": 0}, {"hours": 1000}])
async def test_no_selection_goes_with_erasing(tmp_path, selection):
    with pytest.raises(InvalidValue, match="selection"):
        await save_history(sensor := Memory(10), tmp_path / "h.csv", erase=True, **selection)
    assert sensor.erased is None


@pytest.mark.parametrize(("selection", "total"), [({}, 10), ({"last": 3}, 3), ({"start": 8, "count": 5}, 2)])
async def test_saving_alone_erases_nothing_and_knows_its_total(tmp_path, selection, total):
    sensor, steps = Memory(10), []
    await save_history(sensor, tmp_path / "h.csv", on_progress=lambda *step: steps.append(step), **selection)
    assert (steps[-1], sensor.erased) == ((total, total), None)
