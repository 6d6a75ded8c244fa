"""The map from C to z: checking a matrix, repairing it, and taking its logarithm."""
