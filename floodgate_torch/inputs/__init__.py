"""Marginal laws, the joint law, conditional redraws and sampling designs."""
