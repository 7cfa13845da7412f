"""What componentize-py loads. It runs this during the build, and the component is a snapshot of the memory after."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar

from componentize_py_types import Err
from wit_world import exports
from wit_world.imports import types

from . import checks, errors, imports, snapshot
from .folders import ENTRY
from .functions import Functions

checks.guard_bindings()
imports.open_project()
with snapshot.building():
    try:
        POLICY = Functions(importlib.import_module("policy"))
    except BaseException as error:  # noqa: BLE001
        # `policy build` shows this and fails. Raised, it would be buried in componentize-py's own traces.
        Path(ENTRY, "error.txt").write_text(errors.for_build(error))
imports.close_project()
snapshot.finish()


def reported[T](call: Callable[..., T], *message: types.Message) -> T:
    """Left alone, an exception would trap, and the sender would learn nothing of its cause."""
    try:
        try:
            return call(*message)
        finally:
            snapshot.flush()
    except BaseException as error:  # noqa: BLE001
        raise Err(errors.report(error)) from None


class Handler(exports.Handler):
    """componentize-py makes one of these for each method."""

    lent: ClassVar[types.Message]

    def check_settings(self) -> None:
        snapshot.reseed()
        reported(POLICY.check_settings)

    def matches(self, message: types.Message) -> types.Verdict:
        snapshot.reseed()
        Handler.lent = message
        return reported(POLICY.matches, message)

    def handle(self, message: types.Message) -> types.Reply:
        # The message that `matches` got was only lent to it. If the policy kept it, using it now would trap.
        vars(Handler.lent)["handle"] = vars(message)["handle"]
        return reported(POLICY.handle, message)
