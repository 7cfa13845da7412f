"""Finds the policy's three functions, and makes what they return fit the WIT."""

import difflib
import inspect
from collections.abc import Callable
from types import ModuleType

from remaphore import Message, Refuse, Reply
from remaphore._convert import as_bytes, as_text, as_unsigned, wrong
from wit_world.imports import types

from .errors import Mistake, definition

PARAMETERS = {"check_settings": [], "matches": ["message"], "handle": ["message"]}
ACCEPT, SKIP = types.Verdict_Accept(), types.Verdict_Skip()


def find(owner: object, name: str) -> Callable[..., object] | None:
    if not hasattr(owner, name):
        refuse_near_miss(owner, name)
        return None
    function: Callable[..., object] = getattr(owner, name)
    if inspect.iscoroutinefunction(function):
        raise Mistake(f"`{name}` cannot be async: a policy has no event loop", function)
    try:
        inspect.signature(function).bind(*PARAMETERS[name])
    except TypeError:
        raise Mistake(f"`{name}` must be a function `{name}({''.join(PARAMETERS[name])})`", function) from None
    return function


def refuse_near_miss(owner: object, name: str) -> None:
    """A guard that is misspelt, and so never called, would let everything through."""
    for other, value in vars(owner).items():
        is_close = other[0].lower() == name[0] and difflib.get_close_matches(other.lower(), [name], cutoff=0.8)
        if is_close and definition(value):
            raise Mistake(f"`{other}` would never be called: name it `{name}`, or `_{other}` if it is a helper", value)


def as_nothing(value: object) -> None:
    if value is not None and value is not True:
        raise wrong("the result of `check_settings`", "None (raise an exception to reject the settings)", value)


def as_verdict(value: object) -> types.Verdict:
    if value is True or isinstance(value, types.Verdict_Accept):
        return ACCEPT
    if value is False or isinstance(value, types.Verdict_Skip):
        return SKIP
    if isinstance(value, (Refuse, types.Verdict_Refuse)):
        return types.Verdict_Refuse(as_text("reason", value.reason if isinstance(value, Refuse) else value.value))
    raise wrong("the result of `matches`", "True, False or a Refuse", value)


def as_reply(value: object) -> types.Reply:
    if isinstance(value, (str, bytes, bytearray, memoryview)):
        return types.Reply(0, as_bytes("output", value))
    if isinstance(value, (Reply, types.Reply)):
        return types.Reply(as_unsigned("status", value.status, 255), as_bytes("output", value.output))
    if value is None:
        return types.Reply(0, b"")
    raise wrong("the result of `handle`", "str, bytes, a Reply or None", value)


def call[T](function: Callable[..., object], convert: Callable[[object], T], *message: object) -> T:
    result = function(*message)
    try:
        return convert(result)
    except (TypeError, ValueError) as error:
        raise Mistake(str(error), function) from None


class Functions:
    """Those of policy.py, or the methods of its class `Handler`, which is written against the bindings."""

    def __init__(self, module: ModuleType) -> None:
        handler = getattr(module, "Handler", None)
        # Either kind of policy may use the other's name for something else, such as logging's `Handler`.
        has_methods = hasattr(handler, "matches") or hasattr(handler, "check_settings")
        self.is_raw = has_methods or (handler is not None and not hasattr(module, "handle"))
        owner = module.Handler() if self.is_raw else module
        if self.is_raw and (absent := [name for name in PARAMETERS if not hasattr(owner, name)]):
            raise Mistake(f"the class Handler must define `{absent[0]}`")
        self.checker, self.matcher, handle = (find(owner, name) for name in PARAMETERS)
        if handle is None:
            raise Mistake("policy.py must define `handle(message)`")
        self.handler = handle

    def check_settings(self) -> None:
        if self.checker and self.is_raw:
            self.checker()
        elif self.checker:
            call(self.checker, as_nothing)

    def matches(self, message: types.Message) -> types.Verdict:
        if self.matcher is None:
            return ACCEPT
        return call(self.matcher, as_verdict, message if self.is_raw else Message(message))

    def handle(self, message: types.Message) -> types.Reply:
        return call(self.handler, as_reply, message if self.is_raw else Message(message))
