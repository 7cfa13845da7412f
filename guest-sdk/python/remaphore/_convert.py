"""Makes a value fit its type in the WIT, or names the field. The bindings trap on a value that does not fit."""

import os

type Data = str | bytes | bytearray | memoryview


def wrong(field: str, expected: str, value: object, kind: type[Exception] = TypeError) -> Exception:
    """Text, bytes and containers may hold a secret, and the error goes to the log and the sender."""
    shown = value if value is None or isinstance(value, (int, float)) else type(value).__name__
    return kind(f"{field} must be {expected}, not {shown}")


def as_bytes(field: str, value: object) -> bytes:
    if isinstance(value, (bytes, bytearray, memoryview)):
        return bytes(value)
    if not isinstance(value, str):
        raise wrong(field, "str or bytes", value)
    try:
        return value.encode()
    except UnicodeError:
        raise ValueError(f"{field} must be valid Unicode") from None


def as_optional_bytes(field: str, value: object) -> bytes | None:
    return None if value is None else as_bytes(field, value)


def as_text(field: str, value: object) -> str:
    try:
        return as_bytes(field, os.fspath(value) if isinstance(value, os.PathLike) else value).decode()
    except UnicodeError:
        raise ValueError(f"{field} must be UTF-8 text") from None


def as_line(value: object) -> str:
    """For a log or an error, where a mangled character is better than a failure."""
    if isinstance(value, (bytes, bytearray)):
        return value.decode(errors="backslashreplace")
    return str(value).encode(errors="backslashreplace").decode()


def as_unsigned(field: str, value: object, most: int) -> int:
    number = int(value) if isinstance(value, float) and value.is_integer() else value
    if not isinstance(number, int) or isinstance(number, bool):
        raise wrong(field, f"a whole number from 0 to {most}", value)
    if not 0 <= number <= most:
        raise wrong(field, f"from 0 to {most}", value, ValueError)
    return int(number)
