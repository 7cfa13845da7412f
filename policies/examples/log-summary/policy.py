"""Sums up the end of a log as JSON: its lines by level, and its commonest errors. The payload names the file."""

import json
import os
import re
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

from remaphore import Message, Refuse, Reply, settings

# Only this much of the end is read, so a log of any size fits the default limits.
TAIL_BYTES = 1 << 20
FILE_NAME = re.compile(rb"\w[\w.-]*")
ENTRY = re.compile(r"(\S+) +(DEBUG|INFO|WARN|ERROR) +(.*)")


def folder() -> Path:
    match settings():
        case {"folder": str(path), **rest} if not rest:
            return Path(path)
    raise ValueError("the one setting is `folder`, a path")


def last_lines(path: Path) -> list[str]:
    with path.open("rb") as file:
        start = file.seek(max(0, file.seek(0, os.SEEK_END) - TAIL_BYTES))
        lines = file.read(TAIL_BYTES).decode(errors="replace").splitlines()
    return lines[1:] if start else lines


def in_utc(stamp: str) -> str:
    try:
        return datetime.fromisoformat(stamp).astimezone(UTC).isoformat()
    except ValueError:
        return stamp


def check_settings() -> None:
    folder()


def matches(message: Message) -> bool | Refuse:
    if not FILE_NAME.fullmatch(message.payload):
        return Refuse("send the name of a log file, such as app.log")
    return True


def handle(message: Message) -> str | Reply:
    try:
        lines = last_lines(folder() / message.text)
    except OSError as error:
        return Reply(1, f"{error.filename}: {error.strerror}")
    entries = [entry.groups() for entry in map(ENTRY.match, lines) if entry]
    # Errors that differ only in their numbers count as one.
    errors = Counter(re.sub(r"\d+", "N", text) for _, level, text in entries if level == "ERROR")
    summary = {
        "since": in_utc(entries[0][0]) if entries else None,
        "levels": Counter(level for _, level, _ in entries),
        "errors": dict(errors.most_common(3)),
    }
    return json.dumps(summary)
