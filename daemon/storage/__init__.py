"""The output folder: the signal, the results and their CSV views."""
