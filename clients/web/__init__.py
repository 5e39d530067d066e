"""The browser page, and the server that feeds it."""

DEFAULT_PORT = 8570
