"""Who may connect: loopback by default, and CURVE keys beyond it."""

import contextlib
import ipaddress
import os
import re
import socket as sockets
import sys
import threading
from pathlib import Path

import zmq
import zmq.auth
from zmq.utils import z85

from ...drivers.source import UserError

_CLOSING_MS = 200  # the longest that closing waits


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


def make_keys(folder: Path) -> None:
    names = [f"{side}.key{kind}" for side in ("server", "client") for kind in ("", "_secret")]
    if any((folder / name).exists() for name in names):
        raise UserError(f"{folder} already holds keys. Choose another folder.")
    previous = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for side in ("server", "client"):
            zmq.auth.create_certificates(folder, side)
    finally:
        os.umask(previous)


def _load(folder: str | Path, name: str) -> tuple[bytes, bytes]:
    try:
        public, secret = zmq.auth.load_certificate(Path(folder) / name)
    except (OSError, ValueError):
        raise UserError(f"Cannot read the key {Path(folder) / name}. Make keys with `myostream keys DIR`.") from None
    return public, secret or b""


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
    """Binds the daemon's sockets. With keys, only the holder of the client key gets in."""

    def __init__(self, context: zmq.Context, keys: str | None, insecure: bool) -> None:
        self._insecure = insecure
        self._server = _load(keys, "server.key_secret") if keys else None
        self._doorman = _Doorman(context, _load(keys, "client.key")[0]) if keys else None

    def bind(self, socket: zmq.Socket, endpoint: str, flag: str) -> str:
        endpoint = full_endpoint(endpoint)
        local = endpoint.startswith("ipc://") or is_loopback(endpoint.removeprefix("tcp://").rpartition(":")[0])
        if not (local or self._server or self._insecure):
            raise UserError(
                f"{flag} {endpoint} reaches beyond this machine. Add --keys DIR (see `myostream keys`), or --insecure."
            )
        if endpoint.startswith("ipc://") and _is_served(endpoint.removeprefix("ipc://")):
            raise UserError(f"Cannot bind {endpoint}: the path is in use. Choose another with {flag}.")
        if self._server:
            socket.curve_publickey, socket.curve_secretkey = self._server
            socket.curve_server = True
        try:
            socket.ipv6 = "[" in endpoint
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            cause = "the port is in use" if error.errno == zmq.EADDRINUSE else zmq.strerror(error.errno or 0)
            raise UserError(f"Cannot bind {endpoint}: {cause}. Choose another with {flag}.") from None
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def close(self) -> None:
        if self._doorman:
            self._doorman.close()


def connect(socket: zmq.Socket, endpoint: str, keys: str | Path | None) -> None:
    if keys:
        socket.curve_publickey, socket.curve_secretkey = _load(keys, "client.key_secret")
        socket.curve_serverkey = _load(keys, "server.key")[0]
    try:
        socket.ipv6 = "[" in endpoint
        socket.connect(full_endpoint(endpoint))
    except zmq.ZMQError as error:
        raise UserError(f"Cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}.") from None
