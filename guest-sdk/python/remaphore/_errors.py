"""The errors that a policy gets from the host."""

from collections.abc import Callable

from componentize_py_types import Err
from wit_world.imports import types


class HostError(Exception):
    """The host did not do what was asked."""


class Denied(HostError):
    """The manifest does not grant it, or it is not allowed during this call."""


class Invalid(HostError):
    """An argument is wrong."""


class Limit(HostError):
    """A bound was reached."""


KINDS = {types.Error_Denied: Denied, types.Error_Invalid: Invalid, types.Error_Limit: Limit}


def call[**P, T](function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    try:
        return function(*args, **kwargs)
    except Err as error:
        raise KINDS.get(type(error.value), HostError)(error.value.value) from None
