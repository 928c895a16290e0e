"""Schedule, preconditioning, loss and samplers, as functions of a denoiser. Media are normalised to σ_data = 1."""
