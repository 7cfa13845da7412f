"""Stands in for the socket of `http.client`: takes a request as HTTP/1.1, and gives back the host's response as such."""

import io
import re
from collections.abc import Buffer, Generator
from contextlib import ExitStack
from http import HTTPStatus

from componentize_py_types import Err, Ok
from wit_world.imports import outgoing_handler, streams
from wit_world.imports import wasi_http as wasi

# The most that one blocking write may hold.
WRITE_BYTES = 4096
READ_BYTES = 1 << 16


class Unreached(OSError):
    """No server got the request. With a real socket, `connect` would have failed."""


class NotAllowed(Unreached, PermissionError):
    pass


class Refused(Unreached, ConnectionRefusedError):
    pass


class NotInTime(Unreached, TimeoutError):
    pass


FAILURES: dict[type, tuple[type[OSError], str]] = {
    wasi.ErrorCode_HttpRequestDenied: (NotAllowed, "denied: it needs the grant `http`, and works only during `handle`"),
    wasi.ErrorCode_ConnectionRefused: (Refused, "connection refused"),
    wasi.ErrorCode_ConnectionTimeout: (NotInTime, "timed out"),
    wasi.ErrorCode_ConnectionReadTimeout: (TimeoutError, "timed out"),
    wasi.ErrorCode_DnsError: (Unreached, "the name cannot be resolved"),
    wasi.ErrorCode_DestinationUnavailable: (Unreached, "the server cannot be reached"),
    wasi.ErrorCode_TlsCertificateError: (Unreached, "the server's certificate is not trusted"),
    wasi.ErrorCode_TlsProtocolError: (Unreached, "the TLS handshake failed"),
}


class HostSocket:
    def __init__(self, host: str, port: int, uses_tls: bool, timeout: float | None) -> None:
        self.authority = f"[{host}]:{port}" if ":" in host else f"{host.encode('idna').decode()}:{port}"
        self.uses_tls = uses_tls
        self.connect_timeout = self.read_timeout = timeout
        self.sent = io.BytesIO()

    def settimeout(self, timeout: float | None) -> None:
        self.read_timeout = timeout

    def sendall(self, data: Buffer) -> None:
        self.sent.write(data)

    def makefile(self, mode: str) -> io.BufferedReader:
        return io.BufferedReader(Chunks(self.exchange()))

    def close(self) -> None:
        """The response is read after this, and closed by itself."""

    def exchange(self) -> Generator[bytes]:
        # The host traps if a resource is dropped before one that came from it.
        held = ExitStack()
        try:
            response = self.send(held)
            yield head_of(response)
            stream = held.enter_context(held.enter_context(response.consume()).stream())
            while True:
                yield stream.blocking_read(READ_BYTES)
        except Err as error:
            if not isinstance(error.value, streams.StreamError_Closed):
                raise self.failure(error.value) from None
        finally:
            held.close()

    def send(self, held: ExitStack) -> wasi.IncomingResponse:
        method, target, headers, content = parse(self.sent)
        own = self.authority.lower()
        for host in (
            value.decode("latin-1").encode("idna").decode().lower() for name, value in headers if name == "host"
        ):
            if own not in (host, f"{host}:{443 if self.uses_tls else 80}"):
                raise ValueError("a policy cannot send a Host other than its URL's")
        request = wasi.OutgoingRequest(fields_of(headers))
        request.set_scheme(wasi.Scheme_Https() if self.uses_tls else wasi.Scheme_Http())
        request.set_method(wasi.Method_Other(method))
        request.set_authority(self.authority)
        request.set_path_with_query(target)
        options = wasi.RequestOptions()
        options.set_connect_timeout(nanoseconds(self.connect_timeout))
        options.set_first_byte_timeout(nanoseconds(self.read_timeout))
        options.set_between_bytes_timeout(nanoseconds(self.read_timeout))
        body = request.body()
        pending = held.enter_context(outgoing_handler.handle(request, options))
        write(body, content)
        with pending.subscribe() as ready:
            ready.block()
        once = pending.get()
        assert isinstance(once, Ok)
        if isinstance(once.value, Err):
            raise once.value
        return held.enter_context(once.value.value)

    def failure(self, cause: object) -> OSError:
        kind: type[OSError]
        if isinstance(cause, streams.StreamError_LastOperationFailed):
            # For a failure in a response's body, Wasmtime gives a text and no code.
            text = cause.value.to_debug_string().partition("\n")[0]
            kind = TimeoutError if text == "connection read timeout" else ConnectionError
        else:
            name = re.sub(r"(?<=.)(?=[A-Z])", " ", type(cause).__name__.partition("_")[2]).lower() or "not a valid URL"
            detail = getattr(cause, "value", None)
            kind, text = FAILURES.get(type(cause), (ConnectionError, f"{name}: {detail}" if detail else name))
        return kind(f"HTTP to {'https' if self.uses_tls else 'http'}://{self.authority}: {text}")


def nanoseconds(seconds: float | None) -> int | None:
    if seconds is not None and not seconds >= 0:
        raise ValueError(f"timeout must be 0 or more, not {seconds}")
    return None if seconds is None else int(min(seconds * 1e9, 2**62))


def parse(sent: io.BytesIO) -> tuple[str, str, list[tuple[str, bytes]], bytes]:
    sent.seek(0)
    method, target, _ = sent.readline().decode().split(" ")
    if "://" in target and not target.startswith("/"):
        raise ValueError("a policy cannot choose a proxy: the host uses the listener's")
    headers = []
    while line := sent.readline().strip():
        name, _, value = line.partition(b":")
        headers.append((name.decode().lower(), value.strip()))
    if ("transfer-encoding", b"chunked") not in headers:
        return method, target, headers, sent.read()
    chunks = []
    while size := int(sent.readline(), 16):
        chunks.append(sent.read(size))
        sent.readline()
    content = b"".join(chunks)
    return method, target, [*headers, ("content-length", b"%d" % len(content))], content


def fields_of(headers: list[tuple[str, bytes]]) -> wasi.Fields:
    fields = wasi.Fields()
    for name, value in headers:
        try:
            fields.append(name, value)
        except Err as error:
            # Those about the connection, such as `Host`, are the host's to set.
            if not isinstance(error.value, wasi.HeaderError_Forbidden):
                raise ValueError(f"the header {name!r} is not valid") from None  # noqa: TRY004
    return fields


def write(body: wasi.OutgoingBody, content: bytes) -> None:
    try:
        with body.write() as stream:
            for start in range(0, len(content), WRITE_BYTES):
                stream.blocking_write_and_flush(content[start : start + WRITE_BYTES])
    except Err as error:
        body.__exit__(None, None, None)
        # If the other end has stopped reading, the response or its error says why.
        if not isinstance(error.value, streams.StreamError_Closed):
            raise
    else:
        try:
            wasi.OutgoingBody.finish(body, None)
        except Err:
            raise ValueError("the header Content-Length is not the length of the body") from None


def head_of(response: wasi.IncomingResponse) -> bytes:
    status = response.status()
    with response.headers() as fields:
        # The host has already undone the chunks, and uses a connection only once.
        headers = [(name, value) for name, value in fields.entries() if name not in ("transfer-encoding", "connection")]
    lines = [f"HTTP/1.1 {status} {HTTPStatus(status).phrase if status in HTTPStatus else ''}".encode()]
    lines += [name.encode() + b": " + value for name, value in headers]
    return b"\r\n".join([*lines, b"connection: close", b"", b""])


class Chunks(io.RawIOBase):
    def __init__(self, chunks: Generator[bytes]) -> None:
        self.chunks, self.rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Buffer) -> int:
        if not self.rest:
            self.rest = memoryview(next(filter(None, self.chunks), b""))
        target = memoryview(buffer)
        size = min(len(target), len(self.rest))
        target[:size], self.rest = self.rest[:size], self.rest[size:]
        return size

    def close(self) -> None:
        self.chunks.close()
        super().close()
