"""What a policy answers with, and its settings."""

import json
from dataclasses import dataclass
from typing import Any

from wit_world.imports import settings as host

from ._convert import Data, as_bytes, as_text, as_unsigned


@dataclass(init=False, slots=True)
class Reply:
    """An answer from `handle`. The status is from 0, for success, to 255."""

    status: int
    output: bytes

    def __init__(self, status: int = 0, output: Data = b"") -> None:
        self.status = as_unsigned("status", status, 255)
        self.output = as_bytes("output", output)


@dataclass(slots=True)
class Refuse:
    """From `matches`: nobody here may act on the message. The sender gets the status -2 and the reason."""

    reason: str

    def __post_init__(self) -> None:
        self.reason = as_text("reason", self.reason)

    def __bool__(self) -> bool:
        # Were it true, `check() and other` would drop the refusal. Were it false, `if refusal: return refusal` would.
        raise TypeError("a Refuse is neither true nor false: return it, or test it with isinstance")


def settings() -> dict[str, Any]:
    """The manifest's `[settings]`."""
    table: dict[str, Any] = json.loads(host.json())
    return table
