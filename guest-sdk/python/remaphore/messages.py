"""Messages of the policy's own, signed by the host. Needs the grant `send`, and works only during `handle`."""

from wit_world.imports import messages as _host

from ._convert import Data, as_bytes, as_optional_bytes
from ._errors import call

__all__ = ["send"]


def send(pattern: str, verb: str, payload: Data = b"", id: Data | None = None) -> None:
    """Queues a message that asks for no reply. `id` is read as `-u` is; with none it is random."""
    call(_host.send, pattern, verb, as_optional_bytes("id", id), as_bytes("payload", payload))
