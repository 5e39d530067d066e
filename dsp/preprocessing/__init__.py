"""Causal filters and signal checks that come before decomposition."""
