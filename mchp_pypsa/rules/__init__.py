"""The built-in pricing rules."""
