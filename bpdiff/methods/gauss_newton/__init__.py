"""Diffusion about a Gauss–Newton estimate, which docs/method.md derives. Read it in this order.

| file | holds |
|---|---|
| `evidence.py` | the likelihood about the estimate, which is all that the network learns of the data |
| `denoiser.py`, `markov_field.py` | the network, which alternates between that likelihood and a learned prior |
| `surrogate.py`, `band.py` | training pairs that need no solve |
| `discrepancy.py`, `calibration.py`, `error_bars.py` | the error bars, which are fitted when training ends |
| `familiarity.py` | the alarm for unfamiliar media, which is fitted then too |
| `method.py`, `settings.py` | all of that as one `Method` |
"""
