"""systemd's notification socket, and log lines as its journal wants them."""

import contextlib
import logging
import os
import socket
import sys

from ...dsp.text import printable_lines

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}


def notify(message: str) -> None:
    if sys.platform == "linux" and (address := os.environ.get("NOTIFY_SOCKET")):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        text = printable_lines(super().format(record))
        if "JOURNAL_STREAM" in os.environ:  # it adds the time itself, and reads a priority from each line
            return "\n".join(f"<{_PRIORITIES.get(record.levelno, 3)}>{line}" for line in text.splitlines())
        return text if record.levelno <= logging.INFO else f"{record.levelname.lower()}: {text}"


def start_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logger = logging.getLogger(__name__.partition(".")[0])
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
