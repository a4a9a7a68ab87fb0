"""What is analysed: the checked runs, the outputs, and the surrogate matched to them."""
