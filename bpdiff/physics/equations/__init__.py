"""Wave equations: what the unknown images mean, what they may be, and how they enter the solver."""
