"""From users' files, frames and arrays to runs."""
