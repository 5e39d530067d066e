"""The ZeroMQ protocol and its two sockets."""
