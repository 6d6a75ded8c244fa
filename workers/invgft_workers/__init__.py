"""Ray: starting it, the actors, the pool and the placement of sessions."""
