"""Reading a PyPSA network, and readying the working copy from which the model is built."""
