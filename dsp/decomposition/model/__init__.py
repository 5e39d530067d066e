"""The generative model: background, waveform and firing. docs/decomposition.md gives its equations."""
