"""Reading an EDS or DCF file (CiA 306) into canopen's `ObjectDictionary`."""

import io
import os
from dataclasses import dataclass

from canopen.objectdictionary import ObjectDictionary
from canopen.objectdictionary.eds import import_eds

from fieldcan._errors import FileFormatError
from fieldcan._files import read_text

MAX_EDS_BYTES = 16 * 1024 * 1024


@dataclass(frozen=True)
class Eds:
    dictionary: ObjectDictionary
    warnings: tuple[object, ...]


def read_eds(path: str | os.PathLike[str], node_id: int | None = None) -> Eds:
    text = read_text(path, MAX_EDS_BYTES)
    try:
        return Eds(import_eds(io.StringIO(text), node_id), ())
    except Exception as error:
        raise FileFormatError(f"{path}: {error}") from error
