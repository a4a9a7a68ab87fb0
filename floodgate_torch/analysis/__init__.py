"""From a surrogate and runs to a result, with its doubts and its advice."""
