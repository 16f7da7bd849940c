"""The sensor models, and the formulas of their manuals as plain functions."""

from oilgate.models._cleanliness import gost17216_class, iso4406_code, nas1638_class, sae_as4059_class
from oilgate.models._formulas import (
    load_factor,
    lubcos_current_ma,
    lubcos_value_from_current,
    opcom_class_from_current,
    opcom_current_ma,
)
from oilgate.models._registry import MODELS

__all__ = [
    "MODELS",
    "gost17216_class",
    "iso4406_code",
    "load_factor",
    "lubcos_current_ma",
    "lubcos_value_from_current",
    "nas1638_class",
    "opcom_class_from_current",
    "opcom_current_ma",
    "sae_as4059_class",
]
