"""Recursions in z that are driven by the score of each day: one driver, and a step for each.

The lines here run as they stand. `compiled.recursion` compiles these very lines, with a twin of
each function in `algebra`.
"""
