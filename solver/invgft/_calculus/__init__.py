"""Derivatives and likelihoods, by the implicit function theorem at a solution."""
