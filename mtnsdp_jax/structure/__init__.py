"""Finding a problem's sparsity from its jaxpr, and planning the assembly around it."""
