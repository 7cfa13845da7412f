"""The listener's log, under the policy's name. What `print` writes goes there too."""

from wit_world.imports import log as _host

from ._convert import as_line

__all__ = ["debug", "error", "info", "warn", "warning"]


def debug(line: object) -> None:
    """Logs a line that `remaphorectl policy run` shows, and a listener drops."""
    _host.write(_host.Level.DEBUG, as_line(line))


def info(line: object) -> None:
    """Logs a line about normal work."""
    _host.write(_host.Level.INFO, as_line(line))


def warn(line: object) -> None:
    """Logs a warning."""
    _host.write(_host.Level.WARN, as_line(line))


warning = warn


def error(line: object) -> None:
    """Logs an error. It does not make the policy fail."""
    _host.write(_host.Level.ERROR, as_line(line))
