"""What there is to tell the user: codes with facts, their wording, and telling each once."""
