"""Derivatives and likelihoods in the eigenbasis of A = log C, with each formula written once.

The formulas use nothing but arithmetic and the functions of `algebra`. Run as they stand, they are
NumPy. `compiled.spectral` compiles the same lines against an algebra of SIMD vectors.
"""
