"""The map from z to C: checking a call, and choosing a kernel."""
