"""A diffusion model of media alone, to which the physics is added when sampling.

- `scale`: the unit in which it sees a medium, so that one prior serves every contrast.
- `pairs`: the windows of images that it trains on.
- `likelihood`: a fit's likelihood, as its samplers take it.
- `drawing`: from a fit to samples, or to one estimate.
- `method`: all of that as one `Method`.
"""
