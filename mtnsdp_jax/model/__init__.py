"""From the user's functions and PyTrees to a flat problem with derivatives."""
