"""Scattered fields that bpdiff's solver did not make. Nothing here imports bpdiff.

Points are complex numbers x + iy, time goes as exp(−iωt), and data are (receiver, source) at one wavenumber k, whose
imaginary part is the background's attenuation. The field obeys ρ ∇·(∇u/ρ) + k²(1 + η)u = 0, and Im η > 0 absorbs.
The density ρ is 1, except in discs that are given one.
"""
