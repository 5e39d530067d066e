"""Measures of a motor unit: its potential, its firing and its activity."""
