"""What differs between the build, where a policy's top-level code runs, and the instances that start from it."""

import errno
import gc
import io
import linecache
import os
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

import componentize_py_runtime

from .folders import ENTRY, PACKAGES, PROJECT

TOP_LEVEL = "top-level code runs once, during the build"
READ: set[str] = set()
WRITTEN: set[str] = set()
WARNINGS: set[str] = set()
UNSEEDED: set[random.Random] = set()
GET_VARIABLE, SEED = type(os.environ).__getitem__, random.Random.seed
is_built = False


def is_import() -> bool:
    """Whether the audited call is from the search for a module, which lists every folder on the way."""
    frame = sys._getframe(2)
    while frame.f_back and frame.f_code.co_filename.startswith(("/python/", "<frozen os>")):
        frame = frame.f_back
    return frame.f_code.co_filename.startswith((ENTRY, "<frozen importlib"))


def audit(event: str, args: tuple[Any, ...]) -> None:
    if event not in ("open", "os.listdir", "os.scandir") or not isinstance(args[0], (str, os.PathLike)):
        return
    path = str(args[0])
    if not is_built:
        if event == "open":
            (WRITTEN if args[2] & os.O_CREAT else READ).add(os.path.abspath(path))
        elif not is_import():
            READ.add(os.path.join(os.path.abspath(path), ""))
    elif event == "open" and (path in ("<unknown>", "<string>") or path.startswith((PROJECT, PACKAGES, "/python/"))):
        # Python opens these to quote a line, as for a traceback. The host would report a denied access.
        raise FileNotFoundError(errno.ENOENT, "This file is there only for top-level code, during the build", path)


def no_host(*_: object) -> NoReturn:
    raise RuntimeError(f"{TOP_LEVEL}, where there is no host: make this call in a function")


def get_variable(environ: Any, name: str) -> object:
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename in ("<frozen os>", "<frozen _collections_abc>"):
        frame = frame.f_back
    if frame.f_code.co_filename.startswith(PROJECT):
        place = f"{frame.f_code.co_filename.removeprefix(PROJECT)}:{frame.f_lineno}"
        WARNINGS.add(f"{place}: {name} is not set here, because {TOP_LEVEL}: read it in a function")
    return GET_VARIABLE(environ, name)


def seed(generator: random.Random, a: Any = None, version: int = 2) -> None:
    (UNSEEDED.add if a is None else UNSEEDED.discard)(generator)
    SEED(generator, a, version)


@contextmanager
def building() -> Iterator[None]:
    """Watches the policy's top-level code."""
    stand_ins = [
        (componentize_py_runtime, "call_import", no_host),
        (type(os.environ), "__getitem__", get_variable),
        (random.Random, "seed", seed),
    ]
    originals = [(owner, name, getattr(owner, name)) for owner, name, _ in stand_ins]
    sys.addaudithook(audit)
    for owner, name, stand_in in stand_ins:
        setattr(owner, name, stand_in)
    yield
    for owner, name, original in originals:
        setattr(owner, name, original)


def finish() -> None:
    global is_built
    inputs = [path for path in READ - WRITTEN if path.startswith((PROJECT, PACKAGES))]
    sources = {path: linecache.getlines(path) for path in inputs if path.startswith(PROJECT) and path.endswith(".py")}
    linecache.getlines = lambda filename, module_globals=None: sources.get(filename, [])
    linecache.checkcache = lambda filename=None: None
    Path(ENTRY, "inputs.txt").write_text("\n".join(inputs))
    Path(ENTRY, "warnings.txt").write_text("\n".join(sorted(WARNINGS)))
    READ.clear()
    is_built = True
    # A collection writes to every object that it visits, and each page written to is copied for that instance.
    gc.collect()
    gc.freeze()


def flush() -> None:
    """Python does this as it exits, which an instance never does. The collector lists only what is not frozen."""
    for file in [sys.stdout, sys.stderr, *gc.get_objects()]:
        if type(file) in (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom):
            # It may be closed.
            with suppress(ValueError):
                file.flush()


def reseed() -> None:
    """componentize-py does this for the `random` module's own generator, and for no other."""
    while UNSEEDED:
        UNSEEDED.pop().seed()
