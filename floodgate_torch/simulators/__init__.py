"""Built-in simulators, and running any simulator into a runs file."""
