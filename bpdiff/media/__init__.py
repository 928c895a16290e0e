"""Random media and MRI slices."""
