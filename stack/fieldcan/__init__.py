"""A CAN stack for any device: the link here, protocols in `fieldcan.canopen` and `fieldcan.j1939`."""

from typing import TYPE_CHECKING

from fieldcan._errors import FieldcanError, FileFormatError, LinkError
from fieldcan._frame import Frame
from fieldcan._lazy import lazy_exports

if TYPE_CHECKING:
    from fieldcan._link import Link, Port

__all__ = ["FieldcanError", "FileFormatError", "Frame", "Link", "LinkError", "Port"]

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(__name__, {"_link": ["Link", "Port"]})
