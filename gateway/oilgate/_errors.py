class OilgateError(Exception):
    """Base of all errors that a sensor, a file or a user's input causes. The text is one line, fit for a user."""


class ConfigError(OilgateError):
    """A source, face, flag or config file is wrong."""


class SensorOffline(OilgateError):
    """The sensor has not been seen yet, or is lost."""


class NotSupported(OilgateError):
    """This model has no such value or command, or this source cannot reach it."""


class InvalidValue(OilgateError):
    """A value is malformed or out of range. It was not sent to the sensor."""


class CommandFailed(OilgateError):
    """The sensor refused a command or did not confirm it."""
