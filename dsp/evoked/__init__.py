"""Responses to electrical stimulation. The examiner works the stimulator: this only listens."""
