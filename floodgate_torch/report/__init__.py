"""Show a result: in the terminal, as a page, in figures, for a paper and in TensorBoard."""
