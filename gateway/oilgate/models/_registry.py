"""The models by name, and by what a sensor says of itself."""

from collections.abc import Container, Mapping
from types import MappingProxyType

from oilgate._errors import ConfigError
from oilgate.models._lubcos import LUBCOS_H2O, LUBCOS_LEVEL
from oilgate.models._model import Model
from oilgate.models._opcom import FMSC01S0, OPCOM, OPCOM_2013

MODELS: Mapping[str, Model] = MappingProxyType(
    {model.name: model for model in (OPCOM, OPCOM_2013, FMSC01S0, LUBCOS_H2O, LUBCOS_LEVEL)}
)

NEWER_OPCOM_OBJECT = (0x2006, 1)
"""The two OPCom firmwares have one identity. Only the newer has this object."""

_HYDROTECHNIK_PATRICK = (0x1C0, 0x12D5C74C)


def model_named(name: str) -> Model:
    if name.lower() not in MODELS:
        raise ConfigError(f"unknown model {name!r}; choose from {', '.join(MODELS)}")
    return MODELS[name.lower()]


def model_by_canopen_identity(vendor_id: int | None, product_code: int | None) -> Model | None:
    """Any OPCom gives `opcom`: see `NEWER_OPCOM_OBJECT`."""
    if (vendor_id, product_code) == _HYDROTECHNIK_PATRICK:
        return OPCOM
    for model in (OPCOM, LUBCOS_H2O, LUBCOS_LEVEL):
        own_product_code = model.variable((0x1018, 2)).default
        # The LubCos manual does not say whether its product codes are decimal or hex.
        codes = (own_product_code,) if model is OPCOM else (own_product_code, int(str(own_product_code), 16))
        if vendor_id == model.variable((0x1018, 1)).default and product_code in codes:
            return model
    return None


def model_by_text_identity(product: str, fields: Container[str] = ("NAS",)) -> Model | None:
    """`fields` are the names in its `RVal`, which tell the two OPCom firmwares apart."""
    product = product.replace(" ", "").lower()
    if product.startswith(("opcom", "patrick")):
        return OPCOM if "NAS" in fields else OPCOM_2013
    for prefix, model in (("fmsc01", FMSC01S0), ("lubcoslevel", LUBCOS_LEVEL), ("lubcosh2o", LUBCOS_H2O)):
        if product.startswith(prefix):
            return model
    return None


def serial_number_of(model: Model, identity_object: int | None) -> int | None:
    """LubCos reserves the top byte of 0x1018:4."""
    if identity_object is None or model not in (LUBCOS_H2O, LUBCOS_LEVEL):
        return identity_object
    return identity_object & 0xFFFFFF
