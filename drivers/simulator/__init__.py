"""Simulated EMG with ground truth."""
