"""Priors on the medium, in the form that the optimisers take."""
