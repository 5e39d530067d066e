"""From what a review found to events."""
