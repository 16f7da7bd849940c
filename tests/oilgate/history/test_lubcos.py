"""A LubCos's columns from one look at its memory."""

import csv
import gc
import math
import random
import struct
import tracemalloc

import pytest

from oilgate.history._layout import shipped_layout
from oilgate.history.proof._evidence import Evidence
from oilgate.history.proof._proof import prove
from oilgate.models import MODELS
from tests.rigs.firmwares import Firmware, Node, Pointer
from tests.rigs.first_contact import core, met, whole_history

MODEL = MODELS["lubcos-h2o"]
NAMES = ("Time", "T", "P", "P40", "PTG", "C", "C40", "CTG", "RH", "TMean", "PCBT", "OAge")


def moments(count=120, **fixed):
    """Twenty minutes apart, with a cold start in every 24."""
    rng, t, mean, c40 = random.Random(1), 50, 47, 5000
    for n in range(count):
        t = 15 if n % 24 == 3 else t + 0.4 * (55 - t) + rng.gauss(0, 1)
        mean, c40, p40 = mean + (t - mean) / (300 + n), c40 * math.exp(rng.gauss(0, 0.004)), 2.3 + n * 2e-5
        values = {"Time": 2000 + n / 3, "T": t, "P": p40 - 0.0014 * (t - 40), "P40": p40, "PTG": -0.0014}
        values |= {"C": c40 * math.exp(0.03 * (t - 40)), "C40": c40, "CTG": 0.03, "RH": 50 * math.exp(-0.02 * t)}
        yield values | {"TMean": mean, "PCBT": 0.7 * t + 9 + rng.gauss(0, 0.3), "OAge": 100 + n / 3} | fixed


def packed(value, code="f", step=1):
    return struct.pack(f"<{code}", value if code == "f" else round(value / step))


def evidence_of(rows, names=NAMES, integers=None, **jumps):
    """The last row is the live one, and comes ten minutes after the newest record. `integers` has codes and steps."""
    *saved, live = rows
    forms = dict.fromkeys(names, ()) | (integers or {})
    raws = {b"".join(packed(row[name], *forms[name]) for name in names): n for n, row in enumerate(saved)}
    live = {name: value for name, value in live.items() if not name.endswith("TG")}
    return Evidence(raws, [live | {"Time": live["Time"] - 1 / 6} | jumps], 1200)


def offsets(proof):
    return {field.name: field.offset // 4 for field in proof.layout.fields}


NEW_OIL = {"OAge": 0, "TMean": 55.0, "P": 2.23, "P40": 2.25, "C": 5500, "C40": 3500, "RH": 12.0}


@pytest.mark.parametrize("jumps", [{}, NEW_OIL], ids=["running", "new oil"])
@pytest.mark.parametrize("names", [NAMES, NAMES[::-1]], ids=["as in the manual", "reversed"])
def test_all_core_columns_and_the_gradients(names, jumps):
    proof = prove(MODEL, evidence_of(moments(), names, **jumps))
    assert (offsets(proof), proof.is_enough) == ({name: n for n, name in enumerate(names)}, True)


@pytest.mark.parametrize("lacking", ["T", "C40", "RH", "TMean", "PCBT", "OAge", "CTG"])
def test_nothing_stands_in_for_a_column_that_the_record_lacks(lacking):
    names = [name for name in NAMES if name != lacking]
    proof = prove(MODEL, evidence_of(moments(), names))
    assert offsets(proof).items() <= {name: n for n, name in enumerate(names)}.items()
    assert (proof.is_enough, lacking in proof.missing) == (lacking == "CTG", True)


@pytest.mark.parametrize("form", [("L", 1), ("H", 100)], ids=str)
@pytest.mark.parametrize(("p40", "is_served"), [(2.29, True), (2.6, False)], ids=["the same type", "another"])
def test_on_new_oil_the_scale_of_a_conductivity_shows_only_if_the_permittivity_has_stayed(form, p40, is_served):
    live = NEW_OIL | {"P": p40 - 0.02, "P40": p40}
    proof = prove(MODEL, evidence_of(moments(), integers={"C": form, "C40": form}, **live))
    assert ("C" in proof.bases, "C40" in proof.bases, "P40" in proof.bases) == (is_served, is_served, True)
    assert is_served or "ask again after the next" in proof.missing["C"]


def test_another_oil_that_conducts_ten_times_less_gives_no_tenfold_column():
    live = NEW_OIL | {"P": 2.13, "P40": 2.15, "C": 780, "C40": 500}
    found = prove(MODEL, evidence_of(moments(), integers={"C": ("L", 10), "C40": ("L", 10)}, **live)).bases
    assert ("C" in found, "C40" in found, "T" in found) == (False, False, True)


def test_on_new_oil_a_gradient_that_drifts_with_c40_does_not_pass_for_it():
    rows = [row | {"CTG": 0.03 * row["C40"]} for row in moments()]
    names = [name for name in NAMES if name != "C40"]
    found = prove(MODEL, evidence_of(rows, names, **NEW_OIL | {"P40": 0, "C40": 0, "C": 300})).bases
    assert ("T" in found, "C40" in found) == (True, False)


@pytest.mark.parametrize(("swing_h", "is_served"), [(0, True), (2, False)])
def test_on_new_oil_the_age_must_keep_step_with_the_time_all_along(swing_h, is_served):
    rows = [row | {"OAge": round(row["OAge"] + swing_h * math.sin(n / 19))} for n, row in enumerate(moments())]
    assert ("OAge" in prove(MODEL, evidence_of(rows, **NEW_OIL)).bases) == is_served


def test_while_the_oil_stays_the_live_conductivity_shows_the_scale():
    evidence = evidence_of(moments(), integers={"C": ("L", 10), "C40": ("L", 10)})
    assert prove(MODEL, evidence).decode(next(iter(evidence.records)))["C40"] == pytest.approx(5000, rel=0.02)


@pytest.mark.parametrize(("off_k", "is_served"), [(0, True), (10, False)])
def test_on_new_oil_a_mean_temperature_must_come_to_rest_at_t(off_k, is_served):
    rows = [row | {"TMean": row["TMean"] + off_k} for row in moments()]
    assert ("TMean" in prove(MODEL, evidence_of(rows, NAMES[::-1], **NEW_OIL)).bases) == is_served


@pytest.mark.parametrize(("colder_k", "is_served"), [(0, True), (20, False)])
def test_a_cool_mean_in_tenths_of_a_degree_may_be_the_load_factor(colder_k, is_served):
    rows = [row | {name: row[name] - colder_k for name in ("T", "TMean", "PCBT")} for row in moments()]
    evidence = evidence_of(rows, NAMES, {"T": ("h", 0.1), "TMean": ("h", 0.1)}, OAge=0, TMean=35.0)
    found = prove(MODEL, evidence).bases
    assert ("T" in found, "TMean" in found) == (True, is_served)


@pytest.mark.parametrize(("law", "is_served"), [(lambda n: 5000 - n, False), (lambda n: None, True)])
def test_on_new_oil_a_remaining_life_does_not_pass_for_c40(law, is_served):
    rows = [row | {"C40": law(n) or row["C40"]} for n, row in enumerate(moments())]
    found = prove(MODEL, evidence_of(rows, **NEW_OIL)).bases
    assert ("C" in found, "C40" in found) == (True, is_served)


@pytest.mark.parametrize(("off_h", "is_served"), [(0, True), (4, False)])
def test_a_slow_number_that_only_comes_near_the_live_value_does_not_pass_for_it(off_h, is_served):
    rows = [row | {"RUL": round(9000 - n / 3)} for n, row in enumerate(moments())]
    evidence = evidence_of(rows, (*NAMES, "RUL"), {"RUL": ("H", 1)}, RUL=rows[-1]["RUL"] + off_h)
    assert ("RUL" in prove(MODEL, evidence).bases) == is_served


def test_a_gradient_that_does_not_give_the_measured_value_is_left_out():
    found = offsets(prove(MODEL, evidence_of(moments(PTG=-0.0016))))
    assert ("PTG" in found, "CTG" in found, "P40" in found) == (False, True, True)


@pytest.mark.parametrize(("names", "is_served"), [(NAMES, True), (NAMES[::-1], False)])
def test_a_constant_positive_integer_is_a_gradient_only_in_the_manuals_place(names, is_served):
    assert ("CTG" in prove(MODEL, evidence_of(moments(), names, {"CTG": ("h", 1e-4)})).bases) == is_served


def test_a_jump_of_the_live_values_takes_no_column_away():
    evidence = evidence_of(moments())
    before = offsets(prove(MODEL, evidence))
    evidence.add_moment(evidence.moments[0] | {"Time": evidence.moments[0]["Time"] + 0.05, "T": 12.0, "P40": 3.0})
    assert offsets(prove(MODEL, evidence)) == before


def test_new_oil_refutes_no_column_of_a_users_layout():
    layout = shipped_layout(MODEL)
    fields = [each.model_copy(update={"type": "f32", "scale": 1}) for each in layout.fields if each.name != "ERC"]
    names = [each.name for each in fields]
    evidence = evidence_of(moments(RH20=33, RUL=700, AP=90, fb=0.2), names, **NEW_OIL, RUL=8000, AP=0.0)
    assert prove(MODEL, evidence, layout.model_copy(update={"fields": fields, "size": 64})).refuted == {}


def test_in_a_sensors_first_oil_its_age_does_not_hide_the_time():
    *rows, live = (row | {"OAge": row["Time"]} for row in moments())
    evidence = evidence_of([*rows, live], NAMES[1:])
    evidence.records = {
        struct.pack("<L", round(rows[n]["Time"] * 3600)) + raw: n for raw, n in evidence.records.items()
    }
    assert offsets(prove(MODEL, evidence)).items() >= {("Time", 0), ("T", 1), ("OAge", 11)}


@pytest.mark.parametrize(("count", "is_found"), [(8, False), (30, True)])
def test_live_values_from_later_count_only_beside_enough_steps(count, is_found):
    assert ("P40" in prove(MODEL, evidence_of(moments(count))).bases) == is_found


@pytest.mark.parametrize("fill", ["partly", "in_place"])
def test_one_command_gives_the_core_columns(oilgate, channel, fill):
    options = {"oil": "working", "change": "inside", "law": "ours", "style": "floats", "pointer": Pointer()}
    firmware = Firmware(1, "lubcos-h2o", count=130, fill=fill, **options)
    with Node(firmware, channel):
        rows = list(csv.DictReader(oilgate("history canopen:10").stdout.splitlines()))
    names = core(firmware.columns)
    score = firmware.score([{name: float(row[name]) for name in names if row[name]} for row in rows])
    assert (score.wrong, score.found) == ([], names)


def test_a_proof_leaves_no_arrays_to_the_garbage_collector():
    evidence = evidence_of(moments())
    prove(MODEL, evidence)  # fills the caches of imports and layouts
    gc.disable()
    tracemalloc.start()
    try:
        prove(MODEL, evidence)
        left_bytes, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert left_bytes < 400_000


@pytest.mark.parametrize(("share", "is_served"), [(0.7, True), (0.15, False)])
def test_on_new_oil_a_level_that_swells_with_the_warmth_is_not_the_electronics(share, is_served):
    rows = [row | {"PCBT": 40 + share * (row["T"] - 45)} for row in moments()]
    found = prove(MODEL, evidence_of(rows, NAMES[::-1], **NEW_OIL, PCBT=rows[-1]["PCBT"] + 4 * (not is_served))).bases
    assert ("T" in found, "PCBT" in found) == (True, is_served)


def test_on_new_oil_an_integer_gradient_that_drifts_with_c40_does_not_pass_for_it():
    rows = [row | {"CTG": 0.021 * row["C40"], "C": row["C40"] * math.exp(0.021 * (row["T"] - 40))} for row in moments()]
    names = [name for name in NAMES if name != "C40"]
    found = prove(MODEL, evidence_of(rows, names, {"C": ("L", 1), "CTG": ("l", 0.01)}, **NEW_OIL)).bases
    assert ("T" in found, "C40" in found) == (True, False)


@pytest.mark.parametrize("junk_first", [False, True])
def test_a_random_word_beside_an_integer_is_not_taken_for_part_of_it(junk_first):
    rng, names = random.Random(2), [*NAMES[:8], *(("junk", "RH") if junk_first else ("RH", "junk")), *NAMES[9:]]
    rows = [row | {"junk": rng.randrange(65536)} for row in moments()]
    evidence = evidence_of(rows, names, {"junk": ("H", 1), "RH": ("h", 0.1)})
    assert prove(MODEL, evidence).decode(next(iter(evidence.records)))["RH"] == pytest.approx(rows[0]["RH"], abs=0.06)


@pytest.mark.parametrize(("left_share", "is_served"), [(0.15, True), (0.7, False)])
def test_c40_may_keep_a_little_of_what_the_temperature_does(left_share, is_served):
    rows = [row | {"C40": row["C40"] * math.exp(0.03 * left_share * (row["T"] - 40))} for row in moments()]
    assert ("C40" in prove(MODEL, evidence_of(rows, NAMES[::-1], **NEW_OIL)).bases) == is_served


@pytest.mark.parametrize(("count", "is_served"), [(50, False), (52, True)])
def test_few_records_need_more_support(count, is_served):
    rows = [row | {"AP": 25 + n / 200} for n, row in enumerate(moments(count))]
    assert ("AP" in prove(MODEL, evidence_of(rows, ("AP", "Time"))).bases) == is_served


def test_an_oil_that_came_an_hour_after_the_sensor_does_not_hide_an_unanchored_time():
    rows = [row | {"OAge": row["Time"] - 1} for row in moments()]
    evidence = evidence_of(rows, ("OAge", "Time", "T"))
    evidence.moments, evidence.lagging = [{"TotalHours": int(rows[-2]["Time"])}], True
    assert offsets(prove(MODEL, evidence)) == {"Time": 1}


async def test_a_time_that_counts_from_the_start_still_gives_the_columns_at_once():
    options = {"pointer": Pointer(), "fill": "partly", "style": "floats", "change": "none", "law": "ours"}
    firmware = Firmware(1, "lubcos-h2o", oil="working", count=70, hours=5000, time_since_boot=True, **options)
    async with met(firmware) as (_, sensor):
        score, _ = await whole_history(firmware, sensor)
    assert (score.wrong, {"Time", "T", "P", "P40", "C"} - score.found) == ([], set())


@pytest.mark.parametrize(("every", "is_served"), [(200, True), (10, False)])
def test_a_number_that_often_rests_at_zero_is_no_humidity(every, is_served):
    rows = [row | {"RH": row["RH"] * bool((n + 5) % every)} for n, row in enumerate(moments())]
    assert ("RH" in prove(MODEL, evidence_of(rows, NAMES[::-1], **NEW_OIL)).bases) == is_served


@pytest.mark.parametrize(("jumps", "is_served"), [({}, True), (NEW_OIL | {"RH": 20.0}, False)], ids=["running", "new"])
def test_a_humidity_that_does_not_go_with_t_needs_its_live_value(jumps, is_served):
    rows = [row | {"RH": 24 + 3 * math.sin(n / 3)} for n, row in enumerate(moments())]
    assert ("RH" in prove(MODEL, evidence_of(rows, **jumps)).bases) == is_served
