"""The algorithms: the paper's in `eigen`, and ours in `compiled`."""
