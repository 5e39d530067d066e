"""Serial devices. Each protocol is a parser from bytes to samples, with no port of its own."""
