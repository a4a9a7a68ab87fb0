"""Mergeable moments, the streaming loop, interval formulas and the result."""
