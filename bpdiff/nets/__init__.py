"""Back-scattering layers, score networks and deterministic heads, in Flax NNX. Images are (channel, y, x)."""
