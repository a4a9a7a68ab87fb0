"""Whole studies: from a table or a simulator to an answer, and the folder that keeps it."""
