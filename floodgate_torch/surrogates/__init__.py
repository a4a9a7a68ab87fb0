"""Networks, the checkpoint format and adapters for outside models."""
