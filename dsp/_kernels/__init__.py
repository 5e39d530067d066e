"""The loops that NumPy cannot do, compiled by numba. They import nothing of the rest of `dsp` but its array types."""
