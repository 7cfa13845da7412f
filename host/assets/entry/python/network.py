"""Makes `http.client`, `urllib.request`, urllib3 and `requests` use the host's HTTP, and says why sockets and processes fail.

Each function adapts one module, just after the policy has imported it.
"""

import sys
from collections.abc import Callable
from typing import Any, NoReturn

from .exchange import HostSocket, Unreached

TLS_OPTIONS = ["ssl_context", "ca_certs", "ca_cert_dir", "ca_cert_data", "cert_file", "key_file"]
TLS_OPTIONS += ["assert_hostname", "assert_fingerprint", "server_hostname", "ssl_version", "ssl_minimum_version"]


def refuse_tls_option(name: str) -> NoReturn:
    raise ValueError(f"`{name}` cannot be used: the host does TLS, and checks the server against the listener's roots")


def connect(connection: Any) -> None:
    # `http.client` has a marker of its own for the default.
    timeout = connection.timeout
    if timeout is not None and not isinstance(timeout, (int, float)):
        timeout = sys.modules["socket"].getdefaulttimeout()
    connection.sock = HostSocket(connection.host, connection.port, getattr(connection, "uses_tls", False), timeout)


def hide_value(owner: object, name: str, cause: Callable[..., str]) -> None:
    """Rewords the errors of a function that would quote a header or a URL, either of which may hold a secret."""
    original = getattr(owner, name)

    def reworded(*args: object, **kwargs: object) -> object:
        try:
            return original(*args, **kwargs)
        except Exception as error:
            error.args = (cause(*args, **kwargs),) if error.args else ()
            raise error from None

    setattr(owner, name, reworded)


def adapt_socket(module: Any) -> None:
    def deny(*_: object, **__: object) -> NoReturn:
        raise PermissionError("sockets are denied: use urllib.request or requests, with the grant `http`")

    module.socket.__init__ = deny
    module.getaddrinfo = module.gethostbyname = module.gethostbyname_ex = module.gethostbyaddr = deny


def adapt_subprocess(module: Any) -> None:
    def deny(*_: object, **__: object) -> NoReturn:
        raise PermissionError("a policy cannot start a process: use commands.run, with the grant `commands`")

    module.Popen.__init__ = deny


def adapt_http_client(module: Any) -> None:
    class HTTPSConnection(module.HTTPConnection):  # type: ignore[misc]
        default_port, uses_tls = 443, True

        def __init__(self, *args: object, context: object = None, **kwargs: object) -> None:
            if context is not None:
                refuse_tls_option("context")
            super().__init__(*args, **kwargs)

    def set_tunnel(*_: object, **__: object) -> NoReturn:
        raise ValueError("a policy cannot choose a proxy: the host uses the listener's")

    hide_value(module.HTTPConnection, "putheader", lambda _, header, *__: f"the header {header!r} is not valid")
    hide_value(module.HTTPConnection, "_validate_path", lambda *_: "the URL holds a space or a control character")
    module.HTTPConnection.connect, module.HTTPConnection.set_tunnel = connect, set_tunnel
    module.HTTPSConnection, module._create_https_context = HTTPSConnection, lambda _: None


def adapt_urllib(module: Any) -> None:
    original = module.AbstractHTTPHandler.do_open

    def do_open(*args: object, **kwargs: object) -> object:
        try:
            return original(*args, **kwargs)
        except Unreached as error:
            raise module.URLError(error) from None

    module.AbstractHTTPHandler.do_open = do_open
    hide_value(module.Request, "_parse", lambda _: "the URL must begin with http:// or https://")


def adapt_urllib3(module: Any) -> None:
    original = module.HTTPConnection.getresponse

    def getresponse(connection: object, *args: object, **kwargs: object) -> object:
        try:
            return original(connection, *args, **kwargs)
        except Unreached as error:
            if isinstance(error, TimeoutError):
                raise module.ConnectTimeoutError(connection, str(error)) from None
            raise module.NewConnectionError(connection, str(error)) from None

    class HTTPSConnection(module.HTTPConnection):  # type: ignore[misc]
        default_port, uses_tls, is_verified = 443, True, True

        def __init__(self, host: str, port: int | None = None, **options: object) -> None:
            self.set_cert(**options)
            super().__init__(host, port, timeout=options.get("timeout"))

        def set_cert(self, **options: object) -> None:
            """urllib3 1 passes the options here, and urllib3 2 to the constructor."""
            for name in TLS_OPTIONS:
                if options.get(name):
                    refuse_tls_option(name)

    module.HTTPConnection.connect, module.HTTPConnection.getresponse = connect, getresponse
    module.HTTPSConnection = module.VerifiedHTTPSConnection = HTTPSConnection


def adapt_requests(module: Any) -> None:
    def cert_verify(self: object, conn: object, url: str, verify: object, cert: object) -> None:
        if url.lower().startswith("https") and (cert or verify is not True):
            refuse_tls_option("cert" if cert else "verify")

    module.HTTPAdapter.cert_verify = cert_verify


def adapt_requests_models(module: Any) -> None:
    hide_value(module, "check_header_validity", lambda header: f"the header {header[0]!r} is not valid")
    hide_value(module.PreparedRequest, "prepare_url", lambda *_: "the URL is not valid")


ADAPTERS: dict[str, Callable[[Any], None]] = {
    "socket": adapt_socket,
    "subprocess": adapt_subprocess,
    "http.client": adapt_http_client,
    "urllib.request": adapt_urllib,
    "urllib3.connection": adapt_urllib3,
    "requests.adapters": adapt_requests,
    "requests.models": adapt_requests_models,
}
