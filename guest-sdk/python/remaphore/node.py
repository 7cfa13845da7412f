"""Facts about the node. They need no grant."""

from dataclasses import dataclass
from datetime import timedelta

from wit_world.imports import node as _host

__all__ = ["Load", "Memory", "destination", "hostname", "kernel", "load", "memory", "os", "uptime"]


@dataclass(frozen=True, kw_only=True)
class Load:
    """Load averages over 1, 5 and 15 minutes."""

    one: float
    five: float
    fifteen: float


@dataclass(frozen=True, kw_only=True)
class Memory:
    """The node's memory."""

    total_bytes: int
    available_bytes: int
    """What programs could still use without swapping."""


def destination() -> str:
    """The destination that this listener answers to; empty during `check_settings`."""
    return _host.destination()


def hostname() -> str:
    """The kernel's name for this host."""
    return _host.hostname()


def os() -> str:
    """The operating system, such as `Debian GNU/Linux 12 (bookworm)`."""
    return _host.os()


def kernel() -> str:
    """The kernel's release, such as `6.1.0-18-amd64`."""
    return _host.kernel()


def uptime() -> timedelta:
    """The time since the host booted, in whole seconds."""
    return timedelta(seconds=_host.uptime_seconds())


def load() -> Load:
    """The load averages."""
    average = _host.load()
    return Load(one=average.one, five=average.five, fifteen=average.fifteen)


def memory() -> Memory:
    """The node's memory, not the policy's."""
    size = _host.memory()
    return Memory(total_bytes=size.total_bytes, available_bytes=size.available_bytes)
