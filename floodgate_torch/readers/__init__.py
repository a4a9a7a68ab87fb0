"""Readers that turn other people's files into tables of columns."""
