"""Puts an exception in the author's terms: its cause, and their file and line."""

import inspect
import os
import sys
import traceback

from componentize_py_types import Err
from remaphore._convert import as_line

from .folders import ENTRY, PACKAGES, PROJECT


class Mistake(Exception):
    """Something wrong with one of the policy's functions as a whole, where a traceback would not show it."""

    def __init__(self, text: str, function: object = None) -> None:
        place = definition(function)
        super().__init__(f"{text} ({place})" if place else text)


def definition(function: object) -> str | None:
    """Where the project defines it, if it does."""
    code = getattr(inspect.unwrap(function), "__code__", None) if callable(function) else None
    if code and code.co_filename.startswith(PROJECT):
        return f"{code.co_filename.removeprefix(PROJECT)}:{code.co_firstlineno}"
    return None


def trace(error: BaseException) -> str:
    whole = traceback.TracebackException.from_exception(error)
    hidden = (ENTRY, "<frozen importlib", "/python/importlib/__init__.py")
    whole.stack[:] = [frame for frame in whole.stack if not frame.filename.startswith(hidden)]
    text = "".join(whole.format())
    return as_line(text.replace(f'File "{PROJECT}', 'File "').replace(f'File "{PACKAGES}', 'File "'))


def summary(error: BaseException) -> str:
    if isinstance(error, Err):
        cause = str(getattr(error.value, "value", error.value))
    else:
        try:
            cause = f"{type(error).__name__}: {error}".removesuffix(": ")
        except Exception:  # noqa: BLE001
            cause = type(error).__name__
        if cause == "TypeError: exceptions must derive from BaseException":
            cause += "; a Refuse or a Reply is returned, not raised"
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_code.co_filename.startswith(PROJECT):
            return as_line(f"{cause} ({frame.f_code.co_filename.removeprefix(PROJECT)}:{line})")
    return as_line(cause)


def report(error: BaseException) -> str:
    """Logs the trace, and gives what the sender is told."""
    if isinstance(error, Mistake):
        return as_line(error)
    if isinstance(error, Err) and isinstance(error.value, str):
        # This is how code against the bindings returns an error.
        return as_line(error.value)
    sys.stderr.write(trace(error))
    return summary(error)


def for_build(error: BaseException) -> str:
    if isinstance(error, Mistake):
        return as_line(error)
    text = f"policy.py cannot be imported:\n{trace(error).rstrip()}"
    if isinstance(error, ModuleNotFoundError) and error.name in ("_ssl", "ssl"):
        return f"{text}\nThere is no `ssl`: the host does TLS for urllib.request, http.client and requests."
    if isinstance(error, ModuleNotFoundError) and error.name and error.name not in sys.stdlib_module_names:
        if any(os.path.islink(PROJECT + error.name.replace(".", "/") + end) for end in ("", ".py")):
            return f"{text}\nThe build follows only relative links that stay within the project: copy the module in."
        return (
            f"{text}\nPackages come from the project's .venv, and never from the system. "
            "List this one in requirements.txt, and run:\n"
            "  python3 -m venv .venv && .venv/bin/pip install -r requirements.txt"
        )
    return text
