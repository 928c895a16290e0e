"""The Green's operator of the background: by finite differences, or by FFT."""
