"""From what a model update found to events."""
