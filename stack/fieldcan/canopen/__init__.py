"""CANopen for any vendor's device. The manual is docs/library.md."""

from typing import TYPE_CHECKING

from fieldcan._lazy import lazy_exports

if TYPE_CHECKING:
    from fieldcan.canopen._eds import Eds, read_eds
    from fieldcan.canopen._entries import Readable, ReadWrite, Writable

__all__ = ["Eds", "ReadWrite", "Readable", "Writable", "read_eds"]

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        __name__, {"_eds": ["Eds", "read_eds"], "_entries": ["Readable", "ReadWrite", "Writable"]}
    )
