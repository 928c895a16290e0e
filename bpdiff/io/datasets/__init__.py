"""bpdiff's own data sets: what they are made of, and how they are stored."""
