"""Plain work on arrays and on stacks of blocks. All else may import this, and it imports none."""
