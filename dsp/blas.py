"""Our matrices are small: more threads would only spin, and could change the order of sums."""

import contextlib
import threading
from typing import Any

from threadpoolctl import OpenBLASController, ThreadpoolController

# From version 3.8, threadpoolctl ignores every thread but the first to set a limit, until that one gives way.
_give_way = getattr(OpenBLASController, "clear_controlling_thread", lambda: None)


class _OneThread(contextlib.ContextDecorator):
    """Holds BLAS to one thread. The limit is the whole process's, so the last to leave puts the caller's own back."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._libraries: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._libraries = self._libraries or ThreadpoolController().select(user_api="blas")
                self._limit = self._libraries.limit(limits=1)
                _give_way()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()
                _give_way()


one_thread = _OneThread()
