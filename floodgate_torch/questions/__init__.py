"""What an analysis can be asked. Each question is one file, and one line of the registry."""
