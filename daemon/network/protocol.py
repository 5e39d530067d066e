"""The names and numbers that both ends of the sockets know. See docs/protocol.md."""

VERSION = 1
DEFAULT_PUB = "tcp://127.0.0.1:5570"
DEFAULT_CONTROL = "tcp://127.0.0.1:5571"
TOPICS = (
    "raw",
    "potential",
    "revision",
    "unit",
    "jitter",
    "event",
    "status",
    "activity",
    "validity",
    "final",
    "stimulus",
    "decrement",
    "stimulated",
)
TRAIN_TOPICS = ("potential", "revision", "unit", "final")
COMMANDS = ("status", "snapshot", "marker", "new-site", "muscle", "pause", "resume", "stop", "restart-count")
SIDES = ("", "left", "right")
