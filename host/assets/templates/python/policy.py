"""Answers the verbs that policy.toml lists. What the host offers is in bindings/remaphore."""

from remaphore import Message


def handle(message: Message) -> str:
    return f"Hello, {message.text}"
