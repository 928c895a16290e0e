"""Diffusion about a Gauss–Newton estimate: our own method, which docs/method.md derives. Read it in this order.

| file | holds |
|---|---|
| `evidence.py` | the likelihood about the estimate, which is all that the network learns of the data |
| `denoiser.py`, `markov_field.py` | the network, which alternates between that likelihood and a learned prior |
| `surrogate.py`, `band.py` | training pairs that need no solve |
| `calibration.py`, `familiarity.py` | what is fitted when training ends: the error bars, and the alarm |
| `method.py`, `settings.py` | all of that as one `Method` |
"""
