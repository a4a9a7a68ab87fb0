"""The record of a result, as plain data, and its file format."""
