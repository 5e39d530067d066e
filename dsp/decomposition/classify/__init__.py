"""From templates to verdicts."""
