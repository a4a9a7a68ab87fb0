"""A result as plain data: one long table of answers, its views, and its file."""
