"""Modified convex hull pricing (Borokhov). Equation numbers are the paper's."""
