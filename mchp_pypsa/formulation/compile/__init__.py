"""From the linopy model to a market in block-angular form. `compiler` takes the steps in turn."""
