"""Evaluates its payload, so that one component serves each run-time case of tests/languages/python.rs."""

# ruff: noqa: F401
import io
import os
import random
import socket
import subprocess
import sys
import traceback
import urllib.request
import zipfile
from datetime import timedelta
from logging import Handler
from pathlib import Path
from re import match

import requests
from remaphore import Denied, Refuse, Reply, commands, log, messages, node, state
from wit_world import imports as raw
from wit_world.imports import types

DATA = (Path(__file__).parent / "data.txt").read_text()
RULES = list((Path(__file__).parent / "rules").glob("*.txt"))
EARLY = os.environ.get("BUILDERS_SECRET")
GENERATOR = random.Random()
KEPT = []


def caught(kind, call):
    try:
        call()
    except kind as error:
        return f"caught {error}\n{traceback.format_exc()}"


def matches(message):
    KEPT.append(message)
    return eval(message.text) if message.verb == "matches" else True


def handle(message):
    return eval(message.text)
