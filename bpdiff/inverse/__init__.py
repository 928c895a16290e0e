"""From data to a medium: the likelihood, the optimisers, the choice among hypotheses, and the verdict."""
