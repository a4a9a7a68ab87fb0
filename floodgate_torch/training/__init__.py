"""`fg.train`: folds and splits, stacking, extra runs, and all that needs Lightning."""
