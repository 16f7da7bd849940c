"""Each rule that decides between found and left out, from both sides."""

import struct

import numpy as np
import pytest

from fieldcan.fields import Field
from fieldcan.learning import learn
from tests.fieldcan.learning.test_learn import FRAMES_S, SPEED, course, places, speed, write_log, write_table

SENT_S = FRAMES_S[::2]


def beside_speed(folder, payloads, rows=slice(None, None, 2), **columns):
    """The speed settles the clock. Each column has a value for each frame, of which the reference has the `rows`."""
    frames = [(t, "100", struct.pack("<H", round(speed(t) * 8))) for t in FRAMES_S]
    frames += [
        (t, can_id, bytes(data)) for can_id in payloads for t, data in zip(FRAMES_S, payloads[can_id], strict=True)
    ]
    columns = {name: values[rows] for name, values in {"Speed": speed(FRAMES_S).round(1), **columns}.items()}
    learnt = learn(write_log(folder, frames), write_table(folder, FRAMES_S[rows], **columns))
    found = places(learnt)
    assert found.pop("Speed") == SPEED
    return found, learnt


def switch(*times_s):
    return np.searchsorted(times_s, FRAMES_S) % 2


@pytest.mark.parametrize(("times_s", "found"), [((21.35,), {}), ((21.35, 43.75), {"Lamp": (Field(2, 2), 1, 0)})])
def test_two_steps_on_a_settled_clock_prove_a_switch_and_one_does_not(times_s, found, tmp_path):
    lamp = switch(*times_s)
    assert (
        beside_speed(tmp_path, {"200": [[0xF3 | each << 2] for each in lamp]}, slice(None, None, 6), Lamp=lamp)[0]
        == found
    )


def test_two_steps_prove_nothing_among_many_switches(tmp_path):
    chance = np.random.default_rng(1)
    others = np.array([switch(*np.sort(chance.uniform(0, 60, 2))) for _ in range(192)], np.uint8).T
    lamp = switch(21.35, 43.75)
    payloads = {"200": [[0xF3 | each << 2] for each in lamp]}
    payloads |= {f"30{n}": np.packbits(each, axis=1) for n, each in enumerate(np.hsplit(others, 3))}
    found, learnt = beside_speed(tmp_path, payloads, slice(None, None, 6), Lamp=lamp)
    assert (found, "too little" in learnt.left_out["Lamp"]) == ({}, True)


@pytest.mark.parametrize("differs_later", [False, True])
def test_of_two_places_one_is_given_only_if_they_never_differ(differs_later, tmp_path):
    lamp = switch(7.35, 12.15, 21.35, 30.95)
    payloads = {"200": lamp[:, None].tolist(), "201": (lamp | (FRAMES_S > 50) * differs_later)[:, None].tolist()}
    found, learnt = beside_speed(tmp_path, payloads, slice(0, 400, 2), Lamp=lamp)
    assert list(found) == ["Lamp"] * (not differs_later)
    assert "alike" in learnt.left_out["Lamp"] if differs_later else "same values" in learnt.signals[1].doubts[0]


@pytest.mark.parametrize("copies", [1, 2])
def test_two_columns_with_the_same_values_need_two_places(copies, tmp_path):
    volts = course(3, FRAMES_S, 200, 300).round().astype(int)
    payloads = {"200": [struct.pack("<H", each) * copies for each in volts]}
    found, _ = beside_speed(tmp_path, payloads, Battery=volts / 20, Key=volts / 20)
    assert sorted(found.values()) == [(Field(0, 16), 0.05, 0), (Field(16, 16), 0.05, 0)] * (copies - 1)


@pytest.mark.parametrize(("top", "found"), [(12, {}), (60, {"Level": (Field(0, 8), 0.25, 0)})])
def test_a_scale_is_given_only_if_the_values_rule_out_the_next(top, found, tmp_path):
    """Up to 12, whole numbers cannot tell fifths from quarters, which differ much where the log goes on to 200."""
    levels = np.array([0, top - 3, top - 8, 0, top - 4, top - 8, top - 3, 0]).repeat(50)
    raws = np.concatenate([levels, np.linspace(0, 200, 200).astype(int)])
    result, learnt = beside_speed(tmp_path, {"200": raws[:, None].tolist()}, slice(0, 400, 2), Level=(raws / 4).round())
    assert result == found
    assert found or "with the scale 0.2" in learnt.left_out["Level"]


@pytest.mark.parametrize(("offset", "found"), [(-40, {"Level": (Field(0, 8), 2, -40)}), (13, {})])
def test_an_offset_is_given_only_if_no_other_is_as_likely(offset, found, tmp_path):
    """A sender that cuts digits off would have 12 in place of 13. Nobody has -41."""
    level = course(3, FRAMES_S, 20, 50)
    payloads = {"200": level.round().astype(int)[:, None].tolist()}
    result, learnt = beside_speed(tmp_path, payloads, slice(7, None, 5), Level=(2 * level + offset).round(1))
    assert result == found
    assert found or "with the scale 2 and offset 12" in learnt.left_out["Level"]


@pytest.mark.parametrize(("gain", "scale"), [(1.004, 0.05), (1.06, 0.053)])
def test_an_instruments_slight_errors_are_not_written_into_the_map(gain, scale, tmp_path):
    raws = course(3, FRAMES_S, 0, 9000).round().astype(int)
    level = (raws * 0.05 * gain + 0.6 * (gain < 1.01) + np.random.default_rng(1).normal(0, 0.5, len(raws))).round(1)
    frames = [(t, "200", struct.pack("<H", raw)) for t, raw in zip(FRAMES_S, raws, strict=True)]
    [signal] = learn(write_log(tmp_path, frames), write_table(tmp_path, SENT_S, Level=level[::2])).signals
    assert (signal.scale, signal.offset) == (scale, 0)
    assert ("The reference reads 1.004" in " ".join(signal.doubts)) == (gain < 1.01)


def test_a_reverse_gear_is_no_code_for_no_value(tmp_path):
    gears = np.array([0, 1, 3, -1, 2, 4, -1, 0, 2, 1, 4, 3]).repeat(50)
    found, _ = beside_speed(tmp_path, {"200": (gears % 16)[:, None].tolist()}, slice(25, None, 50), Gear=gears)
    assert found == {"Gear": (Field(0, 4, "s"), 1, 0)}


@pytest.mark.parametrize(("noise", "found"), [(0.01, {"Level": (Field(0, 16), 0.0234, 0)}), (0.08, {})])
def test_an_odd_scale_bears_only_little_noise(noise, found, tmp_path):
    raws = course(3, FRAMES_S, 20_000, 50_000).round().astype(int)
    level = (0.0234 * (raws + np.random.default_rng(1).normal(0, noise * raws.std(), len(raws)))).round(2)
    frames = [(t, "200", struct.pack("<H", raw)) for t, raw in zip(FRAMES_S, raws, strict=True)]
    assert places(learn(write_log(tmp_path, frames), write_table(tmp_path, SENT_S, Level=level[::2]))) == found


def test_the_log_tells_a_neighbours_bit_that_the_reference_cannot_see(tmp_path):
    raws = course(3, FRAMES_S, 20, 120).round().astype(int)
    payloads = {"200": (raws << 1 | switch(7, 19, 33, 41))[:, None].tolist()}
    found, _ = beside_speed(tmp_path, payloads, slice(3, None, 47), Level=(raws / 5).round())
    assert found == {"Level": (Field(1, 7), 0.2, 0)}


def test_packed_fields_are_proposed_with_their_order_and_sign(tmp_path):
    first, second = (course(seed, FRAMES_S, *ends).astype(int) for seed, ends in ((3, (0, 1000)), (4, (-4000, 4000))))
    words = first << 14 | second % 8192 << 1 | switch(7, 19, 33, 41)
    frames = [(t, "200", int(word).to_bytes(3)) for t, word in zip(FRAMES_S, words, strict=True)]
    fields = {signal.field for signal in learn(write_log(tmp_path, frames)).signals}
    assert fields == {Field(0, 10, "u", True), Field(10, 13, "s", True), Field(16, 1)}


def test_a_counter_beside_a_short_checksum_is_no_multiplexer(tmp_path):
    frames = [(t, "200", bytes([0xFF, n % 16 << 4 | 0xF, (n * 5 + 3) % 16 << 4 | 0xF])) for n, t in enumerate(FRAMES_S)]
    signals = learn(write_log(tmp_path, frames)).signals
    assert {signal.page for signal in signals} == {None}
    assert (Field(12, 4), "counter") in [(signal.field, signal.role) for signal in signals]


def test_thousands_are_told_from_fractions_by_the_numbers_beside_them(tmp_path):
    log = write_log(tmp_path, [(t, "100", struct.pack("<H", round(speed(t) * 8))) for t in FRAMES_S])
    rows = (f"{t};{speed(t):,.0f}".replace(",", ".") for t in range(60))
    (tmp_path / "known.csv").write_text("\n".join(["t;Speed", *rows]))
    assert places(learn(log, tmp_path / "known.csv")) == {"Speed": SPEED}


def test_a_page_is_found_though_the_others_have_noise_in_its_place(tmp_path):
    noise = np.random.default_rng(1).integers(0, 65536, len(FRAMES_S))
    words = [round(speed(t) / 2) if n % 4 == 2 else noise[n] for n, t in enumerate(FRAMES_S)]
    frames = [(t, "123", struct.pack("<BHH", n % 4, words[n], 999 * (n % 4) ** 3)) for n, t in enumerate(FRAMES_S)]
    table = write_table(tmp_path, FRAMES_S[2::4], Speed=2 * np.array(words[2::4]))
    [signal] = learn(write_log(tmp_path, frames), table).signals
    assert (signal.page, signal.field, signal.scale) == (2, Field(8, 16), 2)


def test_operating_hours_are_found_between_frames(tmp_path):
    sent_s, saved_s = np.arange(0, 1800, 10), np.arange(67, 1740, 60)
    frames = [(s, "123", struct.pack("<IH", 44_000_000 + s, round(speed(s / 30)))) for s in sent_s]
    table = write_table(
        tmp_path, ((44_000_000 + saved_s) / 3600).round(4), "Time", C=speed(sent_s[6:-6:6] / 30).round()
    )
    assert places(learn(write_log(tmp_path, frames), table))["Time"] == (Field(0, 32), 1 / 3600, 0)


def test_a_switch_that_is_sent_late_keeps_its_values(tmp_path):
    times_s = np.cumsum(np.random.default_rng(2).uniform(2, 5, 15))
    sent = switch(*times_s)[::6].repeat(6)
    frames = [(t, "200", bytes([each << 3])) for t, each in zip(FRAMES_S[::6], sent[::6], strict=True)]
    frames += [(t, "100", struct.pack("<H", round(speed(t) * 8))) for t in FRAMES_S]
    table = write_table(tmp_path, SENT_S, Speed=speed(SENT_S).round(), Brake=switch(*times_s)[::2])
    assert places(learn(write_log(tmp_path, frames), table))["Brake"][1:] == (1, 0)
