"""Who may connect. A default socket admits only its owner; one that the user names is plain, unless keys are given."""

import contextlib
import ipaddress
import re
import socket as sockets
import sys
import threading
from pathlib import Path

import zmq
from zmq.utils import z85

from ...errors import UserError
from .keys import ClientKeys, client_keys, load_key, local_client_keys, own_keys, own_keys_folder
from .protocol import DEFAULT_CONTROL, DEFAULT_PUB

_CLOSING_MS = 200  # the longest that closing waits
_DEFAULTS = {"--pub": DEFAULT_PUB, "--control": DEFAULT_CONTROL}


def full_endpoint(text: str) -> str:
    """`5570`, `:5570` and `host:5570` are short for TCP endpoints."""
    if "://" not in text:
        host, _, port = text.rpartition(":")
        text = f"tcp://{host or '127.0.0.1'}:{port}"
    found = re.fullmatch(r"tcp://.+:(\d+|\*)|ipc://.+", text)
    if not found or (found[1] and found[1].isdecimal() and int(found[1]) > 65535):
        raise UserError(f"{text} is not an endpoint. Write a port, tcp://HOST:PORT or ipc://PATH.")
    return text.replace("://localhost:", "://127.0.0.1:")


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def is_local(endpoint: str) -> bool:
    """Of a full endpoint."""
    return endpoint.startswith("ipc://") or is_loopback(endpoint.removeprefix("tcp://").rpartition(":")[0])


def _is_served(path: str) -> bool:
    """ZeroMQ would unlink a socket that is in use, and take its place."""
    if sys.platform == "win32":
        return False
    with sockets.socket(sockets.AF_UNIX) as probe:
        probe.settimeout(1)
        with contextlib.suppress(OSError):
            probe.connect(path)
            return True
    return False


class _Doorman:
    """Answers ZeroMQ's question whether a client may enter (its RFC 27).

    pyzmq's own needs an event loop that Windows does not give by default.
    """

    def __init__(self, context: zmq.Context, client_key: bytes) -> None:
        self._socket, self._key, self._closing = context.socket(zmq.REP), z85.decode(client_key), threading.Event()
        self._socket.bind("inproc://zeromq.zap.01")
        self._thread = threading.Thread(target=self._answer, name="doorman", daemon=True)
        self._thread.start()

    def _answer(self) -> None:
        while not self._closing.is_set():
            if self._socket.poll(_CLOSING_MS):
                version, request, _domain, _address, _identity, *credentials = self._socket.recv_multipart()
                status = b"200" if credentials == [b"CURVE", self._key] else b"400"
                self._socket.send_multipart([version, request, status, b"", b"", b""])
        self._socket.close(linger=0)

    def close(self) -> None:
        self._closing.set()
        self._thread.join()


class Guard:
    """Binds the daemon's sockets. To one with keys, only the holder of the client key gets in."""

    def __init__(self, context: zmq.Context, keys: str | None, insecure: bool) -> None:
        self._context, self._keys, self._insecure = context, keys, insecure
        self._doorman: _Doorman | None = None
        self.reach: dict[str, str] = {}  # who can connect, by flag

    def bind(self, socket: zmq.Socket, named: str | None, flag: str) -> str:
        endpoint = full_endpoint(named or _DEFAULTS[flag])
        own = Path(self._keys) == own_keys_folder() if self._keys else not named
        keys = own_keys() if own else self._keys
        if not (is_local(endpoint) or keys or self._insecure):
            raise UserError(
                f"{flag} {endpoint} reaches beyond this machine. Add --keys DIR (see `myostream keys`), or --insecure."
            )
        if endpoint.startswith("ipc://") and _is_served(endpoint.removeprefix("ipc://")):
            raise UserError(f"Cannot bind {endpoint}: the path is in use. Choose another with {flag}.")
        if keys:
            self._doorman = self._doorman or _Doorman(self._context, load_key(keys, "client.key")[0])
            socket.curve_publickey, socket.curve_secretkey = load_key(keys, "server.key_secret")
            socket.curve_server = True
        try:
            socket.ipv6 = "[" in endpoint
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            cause = "the port is in use" if error.errno == zmq.EADDRINUSE else zmq.strerror(error.errno or 0)
            raise UserError(f"Cannot bind {endpoint}: {cause}. Choose another with {flag}.") from None
        self.reach[flag] = _who_can_reach(endpoint, keys)
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def close(self) -> None:
        if self._doorman:
            self._doorman.close()


def _who_can_reach(endpoint: str, keys: str | Path | None) -> str:
    if keys:
        return f"private to the holders of the keys in {keys}"
    if endpoint.startswith("ipc://"):
        return "open to every account that may write to that path"
    return "open to every account on this machine" if is_local(endpoint) else "open to anyone on the network"


def ways_in(endpoint: str, keys: str | Path | None) -> list[ClientKeys | None]:
    """The keys that a client should try. None is a plain connection. A daemon takes just one of them."""
    if keys:
        return [client_keys(keys)]
    return [*local_client_keys(), None] if is_local(full_endpoint(endpoint)) else [None]


def connect(socket: zmq.Socket, endpoint: str, keys: ClientKeys | None) -> None:
    if keys:
        socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = keys
    try:
        socket.ipv6 = "[" in endpoint
        socket.connect(full_endpoint(endpoint))
    except zmq.ZMQError as error:
        raise UserError(f"Cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}.") from None
