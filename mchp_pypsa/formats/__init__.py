"""Files to networks, and results to and from files."""
