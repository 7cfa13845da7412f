"""Checks what goes into the generated bindings, for the SDK and for code that calls them itself."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any

from remaphore._convert import as_bytes, as_line, as_optional_bytes, as_text, as_unsigned, wrong
from wit_world.imports import commands, log, messages, state

type Convert = Callable[[str, object], object]


def as_ttl(field: str, value: object) -> int | None:
    return None if value is None else as_unsigned(field, value, 2**64 - 1)


def as_level(field: str, value: object) -> log.Level:
    if isinstance(value, log.Level):
        return value
    if isinstance(value, str) and value.upper() in log.Level.__members__:
        return log.Level[value.upper()]
    raise wrong(field, "a log.Level", value)


def as_slots(field: str, value: object) -> list[tuple[str, str]]:
    pairs = value.items() if isinstance(value, Mapping) else value
    slots: list[Any] = list(pairs) if isinstance(pairs, Iterable) else [None]
    if not all(isinstance(slot, (tuple, list)) and len(slot) == 2 for slot in slots):
        raise wrong(field, "pairs of a slot and its value", value)
    return [(as_text("a slot's name", name), as_text(f"the slot `{name}`", text)) for name, text in slots]


def guard(module: ModuleType, name: str, *converters: Convert) -> None:
    function = getattr(module, name)
    signature = inspect.signature(function)
    fields = tuple(signature.parameters)

    @functools.wraps(function)
    def checked(*args: object, **kwargs: object) -> object:
        if kwargs or len(args) != len(fields):
            args = signature.bind(*args, **kwargs).args
        return function(*[convert(field, value) for convert, field, value in zip(converters, fields, args)])

    setattr(module, name, checked)


def guard_bindings() -> None:
    guard(state, "get", as_text)
    guard(state, "set", as_text, as_bytes, as_ttl)
    guard(state, "delete", as_text)
    guard(state, "compare_and_swap", as_text, as_optional_bytes, as_optional_bytes, as_ttl)
    guard(state, "keys", as_text)
    guard(commands, "run", as_text, as_slots)
    guard(messages, "send", as_text, as_text, as_optional_bytes, as_bytes)
    guard(log, "write", as_level, lambda _, line: as_line(line))
