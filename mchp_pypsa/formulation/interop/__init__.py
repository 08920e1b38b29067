"""Between a compiled market and PyPSA or linopy. Only this part of the formulation solves."""
