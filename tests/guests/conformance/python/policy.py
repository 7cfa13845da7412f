"""Carries out the orders of tests/languages/conformance.rs."""

import os
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from remaphore import Message, Refuse, Reply, commands, log, messages, node, settings, state


def check_settings() -> None:
    if settings().get("reject"):
        raise ValueError("told to reject")


def matches(message: Message) -> bool | Refuse:
    match message.text.split(" "):
        case ["refuse", reason]:
            return Refuse(reason)
        case ["run-in-matches"]:
            return commands.run("say", word="early").success
        case order:
            return order != ["skip"]


def handle(message: Message) -> str | bytes | Reply | None:
    match message.text.split(" "):
        case ["echo", text]:
            return text
        case ["bytes"]:
            return b"\xff\x00\xfe"
        case ["status", status]:
            return Reply(int(status), "text")
        case ["nothing"]:
            pass
        case ["fail"]:
            raise RuntimeError("told to fail")
        case ["crash"]:
            return message.text.split(" ")[1]  # CRASH
        case ["message"]:
            texts = f"{message.sender_destination} {message.sender_key} {message.pattern} {message.verb}"
            return f"{texts} {message.id.hex()} {int(message.time.timestamp())} {str(message.wants_reply).lower()}"
        case ["setting", name]:
            return str(settings()[name])
        case ["facts"]:
            return f"{node.destination()} {node.hostname()} {node.kernel()} {node.memory().total_bytes}"
        case ["log", text]:
            log.warn(text)
        case ["print", text]:
            print(text)
        case ["env", name]:
            return os.environ.get(name, "unset")
        case ["read", path]:
            return Path(path).read_bytes()
        case ["write", path, text]:
            with open(path, "w") as file:
                file.write(text)
        case ["remove", path]:
            os.remove(path)
        case ["list", path]:
            return " ".join(sorted(os.listdir(path)))
        case ["get", url]:
            return fetch(Request(url))
        case ["post", url, text]:
            return fetch(Request(url, text.encode(), {"x-test": "yes"}))
        case ["load", key]:
            return state.get(key) or "none"
        case ["store", key, value]:
            state.set(key, value)
        case ["store-for", key, value, seconds]:
            state.set(key, value, ttl=int(seconds))
        case ["delete", key]:
            state.delete(key)
        case ["keys", prefix]:
            return " ".join(state.keys(prefix))
        case ["swap", key, old, new]:
            return str(state.compare_and_swap(key, old, new)).lower()
        case ["run", name, word]:
            outcome = commands.run(name, word=word)
            return Reply(255 if outcome.status is None else outcome.status, outcome.output)
        case ["send", pattern, verb, payload]:
            messages.send(pattern, verb, payload)
        case _:
            raise ValueError("unknown order")
    return None


def fetch(request: Request) -> str:
    try:
        response = urlopen(request)
    except HTTPError as error:
        response = error
    with response:
        return f"{response.status} {response.read().decode()}"
