"""Faults of the outside world. A mistake by the calling code is a ValueError or TypeError instead."""


class FieldcanError(Exception):
    """Base of all errors that a bus, a device or a file causes. The text is one line, fit for a user."""


class LinkError(FieldcanError):
    """The adapter is missing, closed or takes no more frames."""


class FileFormatError(FieldcanError):
    """A file cannot be read as what it should be."""
