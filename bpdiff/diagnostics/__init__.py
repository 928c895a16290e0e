"""Checks of data and of fits, and the verdict that a user is given."""
