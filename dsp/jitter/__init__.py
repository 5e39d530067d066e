"""Neuromuscular jitter and blocking."""
