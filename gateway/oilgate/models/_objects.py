"""Between a model's quantities and the objects of its dictionary."""

from collections.abc import Mapping
from functools import cache

from oilgate.models._model import Model
from oilgate.models._quantity import Key, Quantity, Value


@cache
def _object_bits(model: Model, key: Key) -> int:
    return len(model.variable(key))


def from_objects(model: Model, quantity: Quantity, raws: Mapping[Key, int | None]) -> Value:
    if len(quantity.objects) == 1:
        raw = raws.get(quantity.objects[0])
        return None if raw is None else quantity.from_raw(raw)
    word, shift = 0, 0
    for key in quantity.objects:
        part = raws.get(key)
        if part is None:
            return None
        word, shift = word | part << shift, shift + _object_bits(model, key)
    return word if quantity.objects else None


def to_objects(model: Model, quantity: Quantity, value: Value) -> dict[Key, int | None]:
    """None for a value that its object cannot hold: it is never wrapped or clipped."""
    raw = quantity.to_raw(value)
    if raw is None:
        return dict.fromkeys(quantity.objects)
    if len(quantity.objects) == 1:
        low, high = model.type_range(quantity.objects[0])
        return {quantity.objects[0]: raw if low <= raw <= high else None}
    parts: dict[Key, int | None] = {}
    for key in quantity.objects:
        raw, parts[key] = divmod(raw, 1 << _object_bits(model, key))
    return parts
