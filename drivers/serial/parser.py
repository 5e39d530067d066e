"""What a serial protocol supplies."""

from abc import ABC, abstractmethod

from ..device import Break
from ..source import Piece, SourceInfo, SourceOptions


class Parser(ABC):
    bauds: tuple[int, ...] = (115_200,)  # tried in turn until one gives samples
    greeting = b""  # sent until the signal's form is known

    def __init__(self, options: SourceOptions) -> None:
        self.options = options
        self.info: SourceInfo | None = None
        self.buffer = b""

    @abstractmethod
    def feed(self, data: bytes, now_s: float) -> list[Piece | Break]:
        """Parse more bytes. The result does not depend on how they were cut up."""

    def reconnected(self) -> None:
        """Forget any part of a frame."""
        self.buffer = b""
