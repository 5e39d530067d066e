"""From templates to assignments, live and in the open stretch."""
