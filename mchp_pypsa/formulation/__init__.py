"""From a PyPSA network to a linopy model, and from that to a market."""
