"""The ways to learn. Each is a `Method`, and no package above this one asks which it has."""
