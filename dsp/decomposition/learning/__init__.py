"""Which units there are: birth, death, split, merge and link. `learner.py` gives their order."""
