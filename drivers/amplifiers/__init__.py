"""A laboratory's amplifiers. None has been tried on hardware: docs/laboratory.md says what is unconfirmed."""
