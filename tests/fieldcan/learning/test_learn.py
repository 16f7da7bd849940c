import struct

import cantools
import numpy as np
import pytest

from fieldcan import FileFormatError
from fieldcan.fields import Field
from fieldcan.j1939 import PgnCodec
from fieldcan.learning import learn
from tests.rigs import can_maps
from tests.support import run_oilgate

PGN_ID = "18FF1080"


def course(seed, times_s, low=0, high=1):
    chance = np.random.default_rng(seed)
    return np.interp(times_s, np.linspace(0, 60, 31), chance.uniform(low, high, 31))


def write_log(folder, frames):
    lines = (f"({1e9 + time_s:.6f}) can0 {can_id}#{data.hex()}\n" for time_s, can_id, data in sorted(frames))
    (folder / "bus.log").write_text("".join(lines))
    return folder / "bus.log"


def write_table(folder, times, title="t", **columns):
    rows = zip(times, *columns.values(), strict=True)
    lines = (",".join(cell if isinstance(cell, str) else f"{cell:.12g}" for cell in row) for row in rows)
    (folder / "known.csv").write_text("\n".join([",".join([title, *columns]), *lines]))
    return folder / "known.csv"


def places(learnt):
    return {signal.name: (signal.field, signal.scale, signal.offset) for signal in learnt.signals}


FRAMES_S, ROWS_S = np.arange(0, 60, 0.1), np.arange(5.03, 55, 0.5)
SPEED, HEAT = (Field(0, 16), 0.125, 0), (Field(16, 16, "s", True), 0.1, 0)


def speed(times_s):
    return course(1, times_s, 600, 7000)


def heat(times_s):
    return course(2, times_s, -30, 90)


@pytest.fixture
def log(tmp_path):
    def data(time_s):
        return struct.pack("<H", round(speed(time_s) * 8)) + struct.pack(">h", round(heat(time_s) * 10)) + b"\xff" * 4

    return write_log(tmp_path, [(time_s, PGN_ID, data(time_s)) for time_s in FRAMES_S])


def test_columns_are_found_on_an_unknown_clock_and_decoys_are_left_out(log, tmp_path):
    times_s = np.arange(30.03, 90, 0.5)
    columns = {"Speed [rpm]": speed(times_s).round(), "Heat": heat(times_s).round(1), "Fixed": times_s * 0}
    columns |= {"Other": course(3, times_s).round(3), "Alike": (heat(times_s) + 8 * course(4, times_s)).round(1)}
    learnt = learn(log, write_table(tmp_path, times_s + 5000, **columns))
    assert places(learnt) == {"Speed": SPEED, "Heat": HEAT}
    assert (learnt.signals[0].unit, learnt.left_out["Fixed"]) == ("rpm", "is constant")
    assert "not on the bus" in learnt.left_out["Other"]
    assert "only moves like 0x18FF1080" in learnt.left_out["Alike"]
    assert "begin 30.03 s after" in learnt.notes[0]


@pytest.mark.parametrize("seed", [1, 12])
def test_generated_maps_give_no_wrong_signal(seed, tmp_path):
    bus = can_maps.random_bus(seed, messages=2, duration_s=100)
    varying = can_maps.random_reference(tmp_path / "known.csv", seed, bus, count=6)
    verdicts = can_maps.verdicts(bus, learn(bus.write(tmp_path / "bus.log"), tmp_path / "known.csv"))
    assert all(verdicts.values())
    assert len(verdicts) >= len(varying) - 1


@pytest.mark.parametrize(("count", "found"), [(4, {}), (9, {"Heat": HEAT})])
def test_values_noted_by_hand_count_only_if_there_are_enough(count, found, log, tmp_path):
    times_s = np.array([3, 11, 16, 24, 29, 37, 44, 50, 56])[:count]
    stamps = [f"14:07:{second:02}" for second in times_s]
    assert places(learn(log, write_table(tmp_path, stamps, Heat=heat(times_s + 0.3).round(count // 5)))) == found


@pytest.mark.parametrize(("noise", "found"), [(0.5, {"Heat": HEAT}), (6, {})])
def test_an_instrument_may_have_a_little_noise(noise, found, log, tmp_path):
    values = heat(ROWS_S) + np.random.default_rng(1).normal(0, noise, len(ROWS_S))
    assert places(learn(log, write_table(tmp_path, ROWS_S, Heat=values.round(2)))) == found


@pytest.mark.parametrize(("typos", "found"), [(2, {"Heat": HEAT}), (9, {})])
def test_a_few_values_may_be_mistyped(typos, found, log, tmp_path):
    values = heat(ROWS_S).round(1)
    values[5 : 10 * typos : 10] += 30
    assert places(learn(log, write_table(tmp_path, ROWS_S, Heat=values))) == found


def test_another_unit_and_a_clock_that_gains(log, tmp_path):
    learnt = learn(log, write_table(tmp_path, ROWS_S * 1.0015, Heat=(heat(ROWS_S) * 1.8 + 32).round(1)))
    assert places(learnt) == {"Heat": (HEAT[0], 0.18, 32)}


def test_a_ramp_is_not_taken_for_a_counter(tmp_path):
    frames = [(t, "123", struct.pack("<HH", round(speed(t) * 8), n)) for n, t in enumerate(FRAMES_S)]
    table = write_table(tmp_path, ROWS_S, Speed=speed(ROWS_S).round(), Ramp=(17.3 + ROWS_S * 2).round(1))
    assert list(places(learn(write_log(tmp_path, frames), table))) == ["Speed"]


def test_a_reference_in_step_with_the_pages_still_finds_the_page(tmp_path):
    values = (speed, heat, lambda t: course(5, t, 0, 900), lambda t: course(6, t, 0, 900), lambda t: 7)
    frames = [(t, "123", struct.pack("<Bh", n % 5, round(values[n % 5](t)))) for n, t in enumerate(FRAMES_S)]
    learnt = learn(write_log(tmp_path, frames), write_table(tmp_path, ROWS_S, Heat=heat(ROWS_S + 0.07).round()))
    database = cantools.database.load_string(learnt.to_dbc())
    assert database.decode_message(0x123, b"\x01\xfb\xff", decode_choices=False) == {"Multiplexer": 1, "Heat": -5}
    assert database.decode_message(0x123, b"\x04\x07\x00", decode_choices=False) == {"Multiplexer": 4}


def test_not_available_stays_so_and_a_full_range_stays_whole(tmp_path):
    def level(time_s):
        return round(min(255, course(7, time_s, 0, 330)))

    frames = [(t, PGN_ID, bytes([0xFF if 20 < t < 26 else round(heat(t) + 40), level(t)])) for t in FRAMES_S]
    sent_s = FRAMES_S[::5]
    table = write_table(tmp_path, sent_s, Heat=heat(sent_s).round(), Level=list(map(level, sent_s)))
    learn(write_log(tmp_path, frames), table).write_dbc(tmp_path / "learnt.dbc")
    codec = PgnCodec.load(tmp_path / "learnt.dbc")
    assert codec.decode(0xFF10, b"\xff\xff") == {"Heat": None, "Level": 255}
    assert codec.decode(0xFF10, b"\x00\xfc") == {"Heat": -40, "Level": 252}


def test_bits_that_move_only_outside_the_reference_are_kept(tmp_path):
    def torque(times_s):
        return np.where(times_s < 30, course(1, times_s, 5, 400), course(1, times_s, -900, 900)).round()

    frames = [(t, "123", (int(torque(t)) % 2048 | n % 3 << 11).to_bytes(2, "little")) for n, t in enumerate(FRAMES_S)]
    sent_s = FRAMES_S[:290:7]
    learnt = learn(write_log(tmp_path, frames), write_table(tmp_path, sent_s, Torque=torque(sent_s)))
    assert places(learnt) == {"Torque": (Field(0, 11, "s"), 1, 0)}


def test_upper_bits_that_flip_while_the_value_goes_on_are_a_neighbours(tmp_path):
    def level(times_s):
        return course(1, times_s, 2100, 4000).round()

    frames = [(t, "123", struct.pack("<H", int(level(t)) | (t > 40) * (int(t / 3) % 2) << 14)) for t in FRAMES_S]
    sent_s = FRAMES_S[:290:7]
    learnt = learn(write_log(tmp_path, frames), write_table(tmp_path, sent_s, Level=level(sent_s)))
    assert 12 <= learnt.signals[0].field.width <= 14


@pytest.mark.parametrize(("late", "found"), [(9, {"Gear": (Field(0, 8), 1, 0)}), (137, {})])
def test_a_width_that_only_frames_beyond_the_reference_depend_on_is_ambiguous(late, found, tmp_path):
    gears = np.where(FRAMES_S < 40, np.random.default_rng(1).integers(0, 13, 60).repeat(10), 9)
    gears[500:] = late
    frames = [(t, "123", bytes([gear])) for t, gear in zip(FRAMES_S, gears, strict=True)]
    learnt = learn(write_log(tmp_path, frames), write_table(tmp_path, FRAMES_S[:390:3], Gear=gears[:390:3]))
    assert places(learnt) == found
    assert found or "which differ in frames that the reference does not cover" in learnt.left_out["Gear"]


def test_a_switch_is_not_taken_for_the_sign_of_the_bits_below(tmp_path):
    is_on, below = (course(3, FRAMES_S) > 0.5) * 1, course(4, FRAMES_S, 0, 63).astype(int)
    frames = [
        (t, "123", struct.pack("<HB", round(speed(t) * 8), byte))
        for t, byte in zip(FRAMES_S, 0x80 | is_on << 6 | below, strict=True)
    ]
    table = write_table(tmp_path, FRAMES_S[::3], Speed=speed(FRAMES_S[::3]).round(1), On=is_on[::3])
    assert places(learn(write_log(tmp_path, frames), table)) == {"Speed": SPEED, "On": (Field(22, 1), 1, 0)}


def test_a_round_offset_that_is_only_near_the_true_one_is_ambiguous(tmp_path):
    bus = can_maps.random_bus(1001, messages=5, duration_s=200)
    can_maps.random_reference(tmp_path / "known.csv", 1001, bus, by_hand=True)
    bus.frames = {can_id: each for can_id, each in bus.frames.items() if can_id == bus.truths["S37"].can_id}
    learnt = learn(bus.write(tmp_path / "bus.log"), tmp_path / "known.csv")
    assert list(can_maps.verdicts(bus, learnt).values()) == [True] * 4
    assert "offset 10, and 72|16@1+ with the scale 0.05 and offset 12" in learnt.left_out["S37"]


def test_a_copy_is_stated_and_source_chooses(tmp_path):
    frames = [(t, can_id, struct.pack("<H", round(speed(t) * 8))) for t in FRAMES_S for can_id in (PGN_ID, "18FF2081")]
    log, table = write_log(tmp_path, frames), write_table(tmp_path, ROWS_S, Speed=speed(ROWS_S).round())
    assert "has the same values" in learn(log, table).signals[0].doubts[0]
    assert [signal.can_id for signal in learn(log, table, source=0x81).signals] == [0x18FF2081]
    with pytest.raises(FileFormatError, match="from source address 5"):
        learn(log, table, source=5)


def test_a_long_j1939_message_is_put_together(tmp_path):
    frames = []
    for t in np.arange(0, 60, 0.25):
        data = b"\0" * 6 + struct.pack("<H", round(speed(t) * 8)) + b"\xff" * 6
        frames += [(t, "1CECFF80", bytes.fromhex("20090002FF10FF00"))]
        frames += [(t + 0.05 * n, "1CEBFF80", bytes([n]) + data[7 * n - 7 : 7 * n]) for n in (1, 2)]
    learnt = learn(write_log(tmp_path, frames), write_table(tmp_path, ROWS_S, Speed=speed(ROWS_S).round()))
    assert places(learnt) == {"Speed": (Field(48, 16), 0.125, 0)}


@pytest.mark.parametrize("first_hour", [2.5, 812.5])
def test_a_history_with_classes_that_follow_each_other(first_hour, tmp_path):
    chance = np.random.default_rng(3)
    dirt = np.linspace(9, 0, 60) + chance.normal(0, 0.5, 60)
    iso, sae, nas = (np.floor(dirt + shift).astype(int) for shift in (8.5, -1, -0.8))
    sae, nas, hours = sae.clip(-2), nas.clip(-1), first_hour + np.arange(60) / 60
    frames = [
        (60 * n + late_s, "18FF000A", struct.pack("<IBBH", round(hours[n] * 3600), iso[n], sae[n] + 2, 0xFFFF))
        for n in range(15, 60)
        for late_s in range(4, 60, 10)
    ]
    labels = [[{-1: "00", -2: "000"}.get(each, str(each)) for each in column] for column in (sae, nas)]
    table = write_table(tmp_path, hours.round(4), "Time", ISO4um=iso, SAE4um=labels[0], NAS=labels[1])
    assert places(learn(write_log(tmp_path, frames), table)) == {
        "Time": (Field(0, 32), 1 / 3600, 0),
        "ISO4um": (Field(32, 8), 1, 0),
        "SAE4um": (Field(40, 8), 1, -2),
    }


def test_a_class_that_is_often_one_off_is_not_taken_for_its_neighbour(tmp_path):
    dirt = course(5, FRAMES_S, 0, 12)
    frames = [
        (t, "123", struct.pack("<HB", round(speed(t) * 8), int(each))) for t, each in zip(FRAMES_S, dirt, strict=True)
    ]
    table = write_table(tmp_path, FRAMES_S[::5], Speed=speed(FRAMES_S[::5]).round(1), Class=(dirt[::5] + 0.4) // 1)
    assert list(places(learn(write_log(tmp_path, frames), table))) == ["Speed"]


def test_records_every_twenty_minutes_of_values_that_flicker(tmp_path):
    chance = np.random.default_rng(4)

    def measured(times_s):
        t = course(8, times_s / 600, 30, 70) + chance.normal(0, 0.08, len(times_s))
        p40 = course(9, times_s / 600, 2.20, 2.21)
        return {
            "T": t.round(1),
            "P": (p40 - 0.0012 * (t - 40)).round(4),
            "P40": p40.round(4),
            "PCBT": (0.8 * t + 6).round(1),
        }

    sent_s, saved_s = np.arange(0, 36_000, 10.0), np.arange(-400_003, 35_000, 1200.0)
    rows = zip(sent_s, *measured(sent_s).values(), strict=True)
    frames = [
        (s, "18FF000A", struct.pack("<3H", round(t * 10), round(p * 1e4), round(p40 * 1e4))) for s, t, p, p40, _ in rows
    ]
    table = write_table(tmp_path, (900 + saved_s / 3600).round(3), "Time", **measured(saved_s))
    found = places(learn(write_log(tmp_path, frames), table))
    assert found == {"T": (Field(0, 16), 0.1, 0), "P": (Field(16, 16), 1e-4, 0), "P40": (Field(32, 16), 1e-4, 0)}


def stamp(time_s):
    minutes, seconds = divmod(86_370 + time_s, 60)
    return 31 if minutes < 1440 else 1, int(minutes // 60 % 24), int(minutes % 60), seconds


FORMS = {
    "german": ("Messung 3;;\n\nZeit;Heat\ns;°C\n", lambda t, v: f"{t:.2f};{v:.1f}".replace(".", ",")),
    "seconds under Time": ("Time\tHeat\n", lambda t, v: f"{t:.2f}\t{v:.1f} °C"),
    "milliseconds": ('"time_ms","Heat"\n', lambda t, v: f'"{t * 1000:,.1f}","{v:.1f}"'),
    "over midnight": (
        "Date;Time;Heat\n",
        lambda t, v: "{0:02}.{m:02}.2025;{1:02}:{2:02}:{3:05.2f};{v:.1f}".format(*stamp(t), m=2 - (t < 30), v=v),
    ),
    "full-width digits": ("t,Heat\n", lambda t, v: "".join(chr(ord(c) + 0xFEE0) for c in f"{t:.2f},{v:.1f}")),
    "minus as brackets": ("t;Heat\n", lambda t, v: f"{t:.2f};" + (f"({-v:.1f})" if v < 0 else f"{v:.1f}")),
    "minus behind": ("t;Heat\n", lambda t, v: f"{t:.2f};{abs(v):.1f}{'-' * int(v < 0)}".replace(".", ",")),
    "a unit with a power": ("t,Heat\n", lambda t, v: f"{t:.2f},{v:.1f} m³"),
    "a date and a code beside the time": ("t,Day,ISO,Heat\n", lambda t, v: f"{t:.2f},1.3.2025,18/16/13,{v:.1f}"),
    "row numbers": (",t,Heat\n", lambda t, v: f"{round((t - 5.03) * 2)},{t:.2f},{v:.1f}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_reference_as_people_save_it(form, log, tmp_path):
    head, row = FORMS[form]
    (tmp_path / "known.csv").write_text(head + "\n".join(map(row, ROWS_S, heat(ROWS_S))), encoding="utf-16")
    learnt = learn(log, tmp_path / "known.csv")
    assert places(learnt) == {"Heat": HEAT}
    assert learnt.signals[0].evidence.startswith("100 of 100 values from -")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no row has a time"),
        ("PK\x03\x04", "save it as CSV"),
        ("1,2\n2,3\n3,4\n4,5", "no header"),
        ("t,a\n1,2\n2,3\n3,4", "only 3 rows"),
        ("t,a\n1,2\n1,3\n1,4\n1,5", "same time"),
        ("t,a\n1,x\n2,y\n3,z\n4,x", "no column beside the time"),
        ("t,a\n1,2,5\n2,3\n3,4\n4,5", "more cells than the header"),
        ("a,when\n5,10:00:01\n2,10:00:07\n6,10:00:09\n1,10:00:30", "the time must come first"),
        ("t,a\n" + "".join(f"1.3.2025 10:0{n // 6},{n}\n" for n in range(12)), "with their seconds"),
        ("t;a\n1;1,200\n2;1,300\n3;900\n4;800", "decimals or thousands"),
    ],
)
def test_an_unusable_reference_names_the_cause(text, cause, log, tmp_path):
    (tmp_path / "known.csv").write_text(text)
    with pytest.raises(FileFormatError, match=cause):
        learn(log, tmp_path / "known.csv")


def test_without_a_reference_fields_are_proposed(tmp_path):
    def data(count, time_s):
        body = struct.pack("<H", round(speed(time_s) * 8)) + struct.pack(">h", round(heat(time_s) * 100))
        body += bytes([0xFF, 0xFF, count % 16])
        return body + bytes([sum(body) & 0xFF])

    learnt = learn(write_log(tmp_path, [(t, "123", data(n, t)) for n, t in enumerate(np.arange(0, 60, 0.02))]))
    assert [(signal.role, signal.field) for signal in learnt.signals] == [
        ("signal", SPEED[0]),
        ("signal", HEAT[0]),
        ("constant", Field(32, 8)),
        ("constant", Field(40, 8)),
        ("counter", Field(48, 4)),
        ("constant", Field(52, 4)),
        ("checksum", Field(56, 8)),
    ]
    assert len(cantools.database.load_string(learnt.to_dbc()).messages[0].signals) == 7


def test_the_command_writes_a_dbc_and_a_page_and_keeps_them_if_nothing_is_found(log, tmp_path):
    dbc, page = tmp_path / "learnt.dbc", tmp_path / "learnt.html"
    table = write_table(tmp_path, ROWS_S, **{"Öl <b> [<i>°C]": heat(ROWS_S).round(1)})
    assert run_oilgate("learn", log, "--reference", table, "-o", dbc, "--html", page).returncode == 0
    [signal] = cantools.database.load_file(dbc).messages[0].signals
    assert (signal.name, signal.unit, "100 of 100 values" in signal.comment) == ("Ol_b", "<i>°C", True)
    assert "&lt;i&gt;°C" in (html := page.read_text(encoding="utf-8"))
    assert html.count('class="dot known"') == 100
    before, table = dbc.read_bytes(), write_table(tmp_path, ROWS_S, Other=course(3, ROWS_S).round(3))
    failed = run_oilgate("learn", log, "--reference", table, "-o", dbc)
    assert (failed.returncode, "Found 0 of 1 column." in failed.stdout, dbc.read_bytes()) == (1, True, before)
