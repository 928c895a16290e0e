"""Inversion methods that need no training: linear ones, Gauss–Newton and full-waveform inversion."""
