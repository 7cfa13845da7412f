"""Policies for remaphore.

policy.py defines `handle(message)`, which returns text, bytes, a `Reply` or nothing. It may also define
`matches(message)`, which returns True, False or a `Refuse`, and `check_settings()`, which raises to reject them.
"""

from . import commands, log, messages, node, state
from ._errors import Denied, HostError, Invalid, Limit
from ._message import Message
from ._policy import Refuse, Reply, settings

__all__ = [
    "Denied",
    "HostError",
    "Invalid",
    "Limit",
    "Message",
    "Refuse",
    "Reply",
    "commands",
    "log",
    "messages",
    "node",
    "settings",
    "state",
]
