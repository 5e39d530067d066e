"""Joins a source to the engine, the capture and the sockets."""
