"""The objects that the paper defines, with no search in them."""
