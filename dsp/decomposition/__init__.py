"""From a conditioned signal to motor unit trains."""
