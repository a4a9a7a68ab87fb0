"""What an analysis works on: checked runs, their outputs, and a surrogate matched to them."""
