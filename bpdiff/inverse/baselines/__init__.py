"""The paper's classical baselines: two linear inversions, and full-waveform inversion by L-BFGS."""
