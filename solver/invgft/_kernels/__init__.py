"""The algorithms: the paper's in `eigen`, and ours in the rest. docs/architecture.md has a map."""
