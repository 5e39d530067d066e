"""Live motor unit decomposition and jitter estimation for EMG.

The names listed here, and the modules `sources`, `tables` and `plots`, are the public API. See docs/api.md.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = [
    "Engine",
    "Settings",
    "Subscriber",
    "Trains",
    "UserError",
    "decompose",
    "estimate_jitter",
    "events",
    "messages",
    "open_capture",
]

if TYPE_CHECKING:
    from .clients.api.arrays import decompose
    from .clients.api.live_trains import Trains
    from .clients.api.subscriber import Subscriber
    from .clients.curation.editing import open_capture
    from .daemon.network import messages
    from .dsp import events
    from .dsp.engine import Engine
    from .dsp.jitter.aligned import estimate_jitter
    from .dsp.settings import Settings
    from .errors import UserError

_HOMES = {
    "Engine": ".dsp.engine",
    "Settings": ".dsp.settings",
    "Subscriber": ".clients.api.subscriber",
    "Trains": ".clients.api.live_trains",
    "UserError": ".errors",
    "decompose": ".clients.api.arrays",
    "estimate_jitter": ".dsp.jitter.aligned",
    "open_capture": ".clients.curation.editing",
}
_MODULES = {"events": ".dsp.events", "messages": ".daemon.network.messages"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that a subscriber does not pay for the compiler."""
    if name in _MODULES:
        return importlib.import_module(_MODULES[name], __name__)
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
