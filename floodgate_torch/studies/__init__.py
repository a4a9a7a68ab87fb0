"""Whole workflows: from a table to an answer."""
