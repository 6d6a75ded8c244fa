"""Whole models, built on the likelihood."""
