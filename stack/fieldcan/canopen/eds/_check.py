"""Whether an EDS agrees with itself. An error is something that a device or a configuration tool would stumble over."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from canopen.objectdictionary import ODVariable

from fieldcan._support.text import printable
from fieldcan.canopen._entries import address_text, configured, type_of, variables, variables_of
from fieldcan.canopen._mapping import (
    COB_ID_MASK,
    COB_ID_OFF,
    FIRST_OBJECT_INDEX,
    MAPPING_OFFSET,
    MAX_PDOS,
    Mapped,
    is_mapping,
    parse_mapping,
)
from fieldcan.canopen._types import TYPES
from fieldcan.canopen.eds._compact import PDO_KINDS, count_in
from fieldcan.canopen.eds._reading import Eds, EdsWithSections
from fieldcan.canopen.eds._syntax import OBJECT_LISTS, Warnings, section_key

_MANDATORY = {0x1000: "device type", 0x1001: "error register", 0x1018: "identity"}
_ERROR_HISTORY = 0x1003
_PDO_BITS = 64
_MULTIPLEXED_PDO_COUNTS = (254, 255)


class EdsFinding(NamedTuple):
    """A contradiction or a repair, and the line of the file where it stands."""

    line: int
    severity: Literal["error", "warning"]
    message: str


def check_eds(eds: Eds) -> list[EdsFinding]:
    """The reader's warnings and all contradictions, by line. `$NODEID` values are checked if the ID is known."""
    checker = _Checker(eds)
    found = {*checker.findings()}
    found |= {
        EdsFinding(line, "warning", message) for line, message in (*eds.warnings, *checker.warnings.in_file_order())
    }
    return sorted(finding._replace(message=printable(finding.message)) for finding in found)


class _Checker:
    def __init__(self, eds: Eds) -> None:
        self.warnings = Warnings()
        self._dictionary = eds.dictionary
        self._sections = eds.sections if isinstance(eds, EdsWithSections) else {}

    def findings(self) -> Iterator[EdsFinding]:
        for variable in variables(self._dictionary):
            yield from self._check_values(variable)
        for index in self._dictionary:
            if index >= FIRST_OBJECT_INDEX:
                yield from self._check_subindex_counts(index)
        yield from self._check_object_lists()
        yield from self._check_identity()
        yield from self._check_pdos()

    def _line(self, index: int, subindex: int | None, *keys: str) -> int:
        section = self._sections.get(section_key(index, subindex)) or self._sections.get(section_key(index))
        if section is None:
            return 1
        return next((source.line for key in keys if (source := section.get(key))), section.line)

    def _value_line(self, index: int, subindex: int) -> int:
        return self._line(index, subindex, "ParameterValue", "DefaultValue")

    def _check_values(self, variable: ODVariable) -> Iterator[EdsFinding]:
        data_type, low, high = type_of(variable), variable.min, variable.max
        where = address_text(variable.index, variable.subindex)
        values = {
            "DefaultValue": variable.default,
            "ParameterValue": variable.value,
            "LowLimit": low,
            "HighLimit": high,
        }
        if low is not None and high is not None and low > high:
            line = self._line(variable.index, variable.subindex, "LowLimit")
            yield EdsFinding(line, "error", f"{where}: LowLimit {low} is above HighLimit {high}")
            low = high = None
        for key, value in values.items():
            if value is None:
                continue
            line, is_limit = self._line(variable.index, variable.subindex, key), key.endswith("Limit")
            try:
                data_type.encode(value)
            except ValueError as error:
                yield EdsFinding(line, "warning" if is_limit else "error", f"{where}: {key} {error}")
                continue
            if not is_limit and low is not None and value < low:
                yield EdsFinding(line, "error", f"{where}: {key} {value} is below LowLimit {low}")
            if not is_limit and high is not None and value > high:
                yield EdsFinding(line, "error", f"{where}: {key} {value} is above HighLimit {high}")

    def _check_subindex_counts(self, index: int) -> Iterator[EdsFinding]:
        section = self._sections.get(section_key(index))
        stated = count_in(section, "SubNumber", self.warnings)
        members = {} if isinstance(self._dictionary[index], ODVariable) else variables_of(self._dictionary, index)
        # Sub-index FF is the object's structure, which CiA 306 does not count.
        described = [subindex for subindex in members if subindex != 0xFF]
        if (
            stated is not None
            and stated != len(described)
            and (stated or not (section and section.get("CompactSubObj")))
        ):
            message = f"0x{index:04X}: SubNumber is {stated}, but {len(described)} sub-indexes are described"
            yield EdsFinding(self._line(index, None, "SubNumber"), "error", message)
        if not described or is_mapping(index) or index == _ERROR_HISTORY:
            return
        if 0 not in members:
            yield EdsFinding(self._line(index, None), "warning", f"0x{index:04X} has no sub-index 0")
            return
        highest, count = max(described), configured(members[0])
        may_be_partly_used = members[0].writable
        if highest and count is not None and (count > highest or (count < highest and not may_be_partly_used)):
            message = f"0x{index:04X}: sub-index 0 is {count}, but the highest sub-index described is {highest}"
            yield EdsFinding(self._value_line(index, 0), "error", message)

    def _check_object_lists(self) -> Iterator[EdsFinding]:
        listed = set()
        for section in filter(None, map(self._sections.get, OBJECT_LISTS)):
            items = [key for key in section.fields if key.isdigit() and section.get(key)]
            stated = count_in(section, "SupportedObjects", self.warnings)
            if (stated or 0) != len(items):
                line = source.line if (source := section.get("SupportedObjects")) else section.line
                message = f"[{section.name}]: SupportedObjects is {stated or 0}, but {len(items)} objects are listed"
                yield EdsFinding(line, "error", message)
            for key in items:
                index, line = count_in(section, key, self.warnings), section.fields[key].line
                if index is not None and index not in self._dictionary:
                    yield EdsFinding(line, "error", f"0x{index:04X} is listed but not described")
                elif index is not None and index in listed:
                    yield EdsFinding(line, "warning", f"0x{index:04X} is listed twice")
                listed.add(index)
        if not listed:
            yield EdsFinding(1, "warning", "no object is listed under [MandatoryObjects]; other tools will see none")
            return
        info = self._sections.get("deviceinfo")
        compact_line = source.line if info and (source := info.get("CompactPDO")) else None
        for index in self._dictionary:
            if index >= FIRST_OBJECT_INDEX and index not in listed and self._line(index, None) != compact_line:
                message = f"0x{index:04X} is in no object list; other tools will not see it"
                yield EdsFinding(self._line(index, None), "warning", message)

    def _check_identity(self) -> Iterator[EdsFinding]:
        for index, name in _MANDATORY.items():
            if index not in self._dictionary:
                yield EdsFinding(1, "warning", f"the mandatory object 0x{index:04X} ({name}) is missing")
        info = self._sections.get("deviceinfo")
        if info is None:
            yield EdsFinding(1, "warning", "[DeviceInfo] is missing")
        for subindex, key in enumerate(("VendorNumber", "ProductNumber", "RevisionNumber"), 1):
            stated = count_in(info, key, self.warnings)
            actual = configured(variables_of(self._dictionary, 0x1018).get(subindex))
            if stated and actual and stated != actual:
                message = f"0x1018:{subindex} is {actual:#x}, but {key} in [DeviceInfo] is {stated:#x}"
                yield EdsFinding(self._value_line(0x1018, subindex), "warning", message)

    def _check_pdos(self) -> Iterator[EdsFinding]:
        info = self._sections.get("deviceinfo")
        indexes = set(self._dictionary)
        names_by_cob_id: dict[int, str] = {}
        for kind, count_key, first_index, _ in PDO_KINDS:
            described = 0
            for index in range(first_index, first_index + MAX_PDOS):
                if index in indexes or index + MAPPING_OFFSET in indexes:
                    described += index in indexes
                    yield from self._check_pdo(f"{kind}{index - first_index + 1}", index, names_by_cob_id)
            stated = count_in(info, count_key, self.warnings)
            # A modular device counts its modules' PDOs too.
            if info and stated is not None and stated != described and "supportedmodules" not in self._sections:
                message = f"{count_key} is {stated}, but {described} {kind}s are described"
                yield EdsFinding(info.fields[count_key.lower()].line, "error", message)

    def _check_pdo(self, name: str, index: int, names_by_cob_id: dict[int, str]) -> Iterator[EdsFinding]:
        mapping_index = index + MAPPING_OFFSET
        for present, absent in ((index, mapping_index), (mapping_index, index)):
            if present in self._dictionary and absent not in self._dictionary:
                yield EdsFinding(
                    self._line(present, None), "error", f"{name} has 0x{present:04X} but no 0x{absent:04X}"
                )
        cob_id = configured(variables_of(self._dictionary, index).get(1))
        if cob_id and not cob_id & COB_ID_OFF and names_by_cob_id.setdefault(cob_id & COB_ID_MASK, name) != name:
            message = f"{name} has the COB-ID of {names_by_cob_id[cob_id & COB_ID_MASK]}"
            yield EdsFinding(self._value_line(index, 1), "warning", message)
        yield from self._check_mapping(name, mapping_index)

    def _check_mapping(self, name: str, index: int) -> Iterator[EdsFinding]:
        members = variables_of(self._dictionary, index)
        count = configured(members.get(0))
        if count in _MULTIPLEXED_PDO_COUNTS:
            return
        filled = [subindex for subindex, member in members.items() if subindex and configured(member)]
        used = filled if count is None else list(range(1, min(count, 0xFF) + 1))
        if missing := [subindex for subindex in used if subindex not in members]:
            message = f"{name} maps {count} objects, but {address_text(index, missing[0])} is not described"
            yield EdsFinding(self._value_line(index, 0), "error", message)
        entries = {n: entry for n in used if (entry := configured(members.get(n))) is not None}
        mapping = parse_mapping(entries.values())
        for subindex, mapped in zip(entries, mapping, strict=True):
            if fault := self._mapping_fault(name, mapped):
                message = f"{name} maps {address_text(*mapped.key)}, {fault[1]}"
                yield EdsFinding(self._value_line(index, subindex), fault[0], message)
        if (total_bits := sum(mapped.bits for mapped in mapping)) > _PDO_BITS:
            yield EdsFinding(self._value_line(index, 0), "error", f"{name} maps {total_bits} bits; a frame holds 64")

    def _mapping_fault(self, name: str, mapped: Mapped) -> tuple[Literal["error", "warning"], str] | None:
        index, subindex = mapped.key
        if index in TYPES and not subindex:  # padding
            return None
        variable = variables_of(self._dictionary, index).get(subindex)
        if variable is None:
            return "error", "which does not exist"
        data_type = type_of(variable)
        if data_type.size_bytes and mapped.bits not in (data_type.bits, 8 * data_type.size_bytes):
            too_long = mapped.bits > 8 * data_type.size_bytes or not mapped.bits
            return "error" if too_long else "warning", f"which is {data_type.name}, as {mapped.bits} bits"
        if not (variable.readable if name.startswith("T") else variable.writable):
            return "error", f"whose access is {variable.access_type}"
        return None if variable.pdo_mappable else ("warning", "which lacks PDOMapping=1")
