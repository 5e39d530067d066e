"""Clinical statistics: from units and pairs to the figures of a muscle, and their limits."""
