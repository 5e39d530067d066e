"""Sources of samples, and the ring buffer that they write into."""
