"""What a Python program calls: arrays in, a subscriber, and trains."""
