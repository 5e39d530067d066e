"""CURVE keys: those that the user makes, and each account's own, which keep the default sockets private."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

import zmq.auth

from ...errors import UserError

SERVICE_KEYS = Path("/run/myostream/keys")  # as in systemd/myostream@.service
_CLIENT_FILES = ("client.key_secret", "server.key")
_FILES = (*_CLIENT_FILES, "client.key", "server.key_secret")


class ClientKeys(NamedTuple):
    public: bytes
    secret: bytes
    server: bytes


def make_keys(folder: Path) -> None:
    if any((folder / name).exists() for name in _FILES):
        raise UserError(f"{folder} already holds keys. Choose another folder.")
    previous = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for side in ("server", "client"):
            zmq.auth.create_certificates(folder, side)
    finally:
        os.umask(previous)


def load_key(folder: str | Path, name: str) -> tuple[bytes, bytes]:
    """Its public half, and its secret one if the file holds that."""
    try:
        public, secret = zmq.auth.load_certificate(Path(folder) / name)
    except (OSError, ValueError):
        raise UserError(f"Cannot read the key {Path(folder) / name}. Make keys with `myostream keys DIR`.") from None
    return public, secret or b""


def client_keys(folder: str | Path) -> ClientKeys:
    return ClientKeys(*load_key(folder, "client.key_secret"), load_key(folder, "server.key")[0])


def own_keys_folder() -> Path:
    return Path(os.environ.get("MYOSTREAM_KEYS") or os.path.expanduser("~/.myostream/keys"))


def own_keys() -> Path:
    """The folder of this account's keys. Whichever program needs them first makes them."""
    folder = own_keys_folder()
    try:
        if not (folder / _FILES[0]).exists():
            _make_whole(folder)
    except OSError as error:
        raise UserError(
            f"Cannot keep this account's keys in {folder}: {error.strerror}. Set MYOSTREAM_KEYS to another folder."
        ) from None
    return folder


def _make_whole(folder: Path) -> None:
    """They appear in one step, since a daemon and its first client may both be making them."""
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(dir=folder.parent))
    try:
        make_keys(draft)
        if folder.parent.stat().st_mode & 0o077 == 0o050:  # a place for one group, as the service's is
            draft.chmod(0o750)
            for name in _CLIENT_FILES:
                (draft / name).chmod(0o640)
        draft.rename(folder)
    except OSError:
        if not (folder / _FILES[0]).exists():
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def local_client_keys() -> list[ClientKeys]:
    """Those of the private daemons of this machine that this account may reach: its own, and the service's."""
    found = []
    with contextlib.suppress(UserError):
        found.append(client_keys(own_keys()))
    with contextlib.suppress(UserError):
        found.append(client_keys(SERVICE_KEYS))
    return list(dict.fromkeys(found))
