"""The message that a policy is asked about."""

from datetime import UTC, datetime, timedelta

from wit_world.imports import types


class Message:
    """A message whose peer, signature, time and verb the host has checked."""

    __slots__ = ("_payload", "_source")

    def __init__(self, source: types.Message) -> None:
        self._source = source
        self._payload: bytes | None = None

    @property
    def verb(self) -> str:
        """What the sender wants, such as `restart`."""
        return self._source.verb()

    @property
    def payload(self) -> bytes:
        """Any bytes, which need not be text."""
        if self._payload is None:
            self._payload = self._source.payload()
        return self._payload

    @property
    def text(self) -> str:
        """The payload as text. Raises ValueError if it is not UTF-8."""
        try:
            return self.payload.decode()
        except UnicodeError:
            raise ValueError("the payload is not UTF-8 text") from None

    @property
    def id(self) -> bytes:
        """Up to 12 bytes: random, or what the sender's `-u` stands for."""
        return self._source.id()

    @property
    def pattern(self) -> str:
        """The destination pattern that the message was sent to, such as `**`."""
        return self._source.pattern()

    @property
    def sender_key(self) -> str:
        """The sender's public key, in base58."""
        return self._source.sender_key()

    @property
    def sender_destination(self) -> str:
        """The sender's name: the destination on the first line with its key in this node's config."""
        return self._source.sender_destination()

    @property
    def time(self) -> datetime:
        """When it was sent, by the sender's clock, in UTC."""
        return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=self._source.time_ns() // 1000)

    @property
    def wants_reply(self) -> bool:
        """Whether the sender waits for the reply. If not, the host drops it."""
        return self._source.wants_reply()

    def __repr__(self) -> str:
        # The payload may be large or secret.
        return f"<Message {self.verb!r} from {self.sender_destination}>"
