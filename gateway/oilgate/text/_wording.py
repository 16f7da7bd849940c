"""A sensor's own way to put its replies: the order, names, units and number formats of their fields.

Firmwares differ in all of these, and a client that was written for one sensor matches them literally. A source that
hears text notes them, and replies are then built in the same words.
"""

from dataclasses import dataclass, field, replace

from oilgate.models._quantity import Quantity, Value

RECORD = "RMem"


@dataclass(frozen=True)
class Cell:
    """One field as it was last heard."""

    label: str
    text: str
    unit: str
    """With its brackets, or empty."""
    value: Value

    def text_for(self, quantity: Quantity, value: int | float | str) -> str:
        if value == self.value:
            return self.text
        _, point, decimals = self.text.partition(".")
        if quantity.classes or isinstance(value, str) or self.value is None:
            return quantity.format(value)
        if quantity.hex_digits and not point:
            digits = self.text.lower().removeprefix("0x")
            return self.text[: -len(digits)] + f"{int(value):0{len(digits)}X}"
        return replace(quantity, decimals=len(decimals), hex_digits=0).format(value)


@dataclass
class Wording:
    frames: dict[str, dict[str, Cell]] = field(default_factory=dict)
    """By command, or `RECORD`, and then by our name for the field."""
    identity: tuple[str, ...] = ()
    header: str = ""
