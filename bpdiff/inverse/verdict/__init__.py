"""Whether a fit can be trusted and what it has found, in words for a user."""
