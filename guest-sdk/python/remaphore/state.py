"""The policy's own keys and values, which outlast a message. Needs `state = true`.

A change takes effect at once, and stays if the policy later fails. A `ttl`, in seconds or as a timedelta, makes the
key expire that long from now.
"""

import math
from collections.abc import Callable
from datetime import timedelta

from wit_world.imports import state as _host

from ._convert import Data, as_bytes, as_optional_bytes, wrong
from ._errors import call

__all__ = ["compare_and_swap", "delete", "get", "keys", "set", "update"]


def get(key: str) -> bytes | None:
    """The key's value, or None if it is absent or has expired."""
    return call(_host.get, key)


def set(key: str, value: Data, ttl: float | timedelta | None = None) -> None:
    """Sets the key's value, and replaces its expiry."""
    call(_host.set, key, as_bytes("value", value), _milliseconds(ttl))


def delete(key: str) -> None:
    """Deletes the key. An absent key is no error."""
    call(_host.delete, key)


def compare_and_swap(key: str, expected: Data | None, value: Data | None, ttl: float | timedelta | None = None) -> bool:
    """Atomically puts `value` in place if the key holds `expected`, and says whether it did. None stands for absent."""
    old, new = as_optional_bytes("expected", expected), as_optional_bytes("value", value)
    return call(_host.compare_and_swap, key, old, new, _milliseconds(ttl))


def update[V: Data](key: str, change: Callable[[bytes | None], V], ttl: float | timedelta | None = None) -> V:
    """Atomically replaces the key's value with what `change` makes of it, and returns the new value.

    If another instance changes the key meanwhile, `change` is called again.
    """
    while True:
        old = get(key)
        new = change(old)
        if compare_and_swap(key, old, as_bytes("the result of `change`", new), ttl=ttl):
            return new


def keys(prefix: str = "") -> list[str]:
    """The keys that begin with `prefix`, in order."""
    return call(_host.keys, prefix)


def _milliseconds(ttl: object) -> int | None:
    if ttl is None:
        return None
    seconds = ttl.total_seconds() if isinstance(ttl, timedelta) else ttl
    if not isinstance(seconds, (int, float)) or isinstance(seconds, bool):
        raise wrong("ttl", "seconds or a timedelta", ttl)
    if not 0 <= seconds * 1000 < 2**64:
        raise wrong("ttl", "from 0 to 2**64 milliseconds", ttl, ValueError)
    # Up, so that a key never expires early.
    return math.ceil(seconds * 1000)
