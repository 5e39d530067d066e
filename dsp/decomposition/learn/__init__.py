"""Which units there are: one score, and the moves that it accepts or refuses."""
