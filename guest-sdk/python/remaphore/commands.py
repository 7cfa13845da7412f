"""The programs under `[grants.commands]`. They run outside the sandbox, and only during `handle`."""

from dataclasses import dataclass
from typing import Any

from wit_world.imports import commands as _host

from ._errors import call

__all__ = ["Outcome", "run"]


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """How a command ended."""

    status: int | None
    """Its exit status, or None if a signal ended it."""
    output: bytes
    """The first 1 MiB of its standard output and standard error together."""
    output_bytes: int
    """The size of all that it wrote."""

    @property
    def success(self) -> bool:
        """Whether it exited with the status 0."""
        return self.status == 0


def run(name: str, /, **slots: str | int) -> Outcome:
    """Runs the command with its slots filled, and waits for it. A status other than 0 is no error."""
    values: list[tuple[str, Any]] = [
        (slot, str(value) if type(value) is int else value) for slot, value in slots.items()
    ]
    ended = call(_host.run, name, values)
    status = None if ended.status < 0 else ended.status
    return Outcome(status=status, output=ended.output, output_bytes=ended.output_bytes)
