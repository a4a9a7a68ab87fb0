"""The terminal table, figures, TensorBoard logs and the HTML report."""
