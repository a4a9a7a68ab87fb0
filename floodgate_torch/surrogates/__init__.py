"""Surrogates: their families, their stacks and checkpoints, and adapters for users' models."""
