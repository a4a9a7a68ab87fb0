"""The distributions of a simulator's inputs: declaring, drafting, drawing and redrawing them."""
