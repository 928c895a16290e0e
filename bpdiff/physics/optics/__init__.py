"""The waves on their way to a camera: its window, its pixels as receivers, and multi-slice propagation."""
