"""`analyze`: files through the engine, with no sockets."""
