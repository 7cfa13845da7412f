"""How modules are found: during the build, which packs those that get imported, and after it."""

import importlib
import pkgutil
import sys
from collections.abc import Sequence
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType

from .folders import ENTRY, PACKAGES, PROJECT
from .network import ADAPTERS

# The standard library imports these on first use: in `Counter.most_common`, `strptime`, `bytes.decode`, a traceback
# and the like.
LOADED_LATE = ["_strptime", "_suggestions", "ast", "copy", "heapq", "tokenize", "unicodedata", "warnings", "weakref"]
CODECS = ["ascii", "cp437", "cp1252", "idna", "latin_1", "punycode", "unicode_escape", "utf_8_sig"]
CODECS += ["utf_16", "utf_16_be", "utf_16_le"]


class AdaptingLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        ADAPTERS[self.name](module)


class BuildFinder(PathFinder):
    @classmethod
    def find_spec(
        cls, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = super().find_spec(fullname, path, target)
        if spec is None or isinstance(spec.loader, ExtensionFileLoader):
            refuse_native_code(fullname, path or [PROJECT, PACKAGES])
        elif fullname in ADAPTERS and spec.origin and not spec.origin.startswith(f"{PROJECT}{fullname}.py"):
            spec.loader = AdaptingLoader(fullname, spec.origin)
        return spec


class RunFinder:
    @staticmethod
    def find_spec(fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None) -> None:
        raise ModuleNotFoundError(f"No module named {fullname!r}: import it at the top of policy.py", name=fullname)


def refuse_native_code(name: str, folders: Sequence[str]) -> None:
    for folder in folders:
        for library in Path(folder).glob(f"{name.rpartition('.')[2]}.*so"):
            with library.open("rb") as file:
                if file.read(4) != b"\0asm":
                    # Of this class, so that a package with a fallback in Python takes it.
                    raise ModuleNotFoundError(
                        f"{name} is native code ({library.name}), which a policy cannot run: use a pure-Python package"
                    )


def load_all(package: str) -> None:
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__, f"{package}."):
        try:
            importlib.import_module(module.name)
        except ImportError:
            # Some codecs are for Windows, or need a library that this Python lacks.
            continue


def open_project() -> None:
    # Python trusts a cached file by its source's size and time alone, and would leave the cache in the project.
    sys.dont_write_bytecode, sys.pycache_prefix = True, f"{ENTRY}no-cache"
    sys.meta_path[sys.meta_path.index(PathFinder)] = BuildFinder
    for name in ADAPTERS.keys() & sys.modules.keys():
        ADAPTERS[name](sys.modules[name])

    # A module of the project's own may have the SDK's name.
    sys.path.remove(ENTRY.rstrip("/"))
    own = PathFinder.find_spec("remaphore")
    if own and (own.origin or any(Path(PROJECT, "remaphore").rglob("*.py"))):
        for name in [name for name in sys.modules if name.partition(".")[0] == "remaphore"]:
            del sys.modules[name]


def close_project() -> None:
    for name in LOADED_LATE + [f"encodings.{codec}" for codec in CODECS]:
        importlib.import_module(name)
    if "email.message" in sys.modules:
        # For `str(response.headers)`.
        importlib.import_module("email.generator")
    load_all("wit_world.imports")
    load_all("wit_world.exports")
    if "charset_normalizer" in sys.modules:
        # `requests` has it try each codec on a response that names none.
        load_all("encodings")
    # The folders are gone at run time, where each look at one would be reported as a denied access.
    sys.meta_path[sys.meta_path.index(BuildFinder)] = RunFinder
    sys.path.clear()
