"""What becomes of the verdicts: the ledger, firing, sites and validity."""
