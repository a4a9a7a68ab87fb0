"""What we say to the user: codes with facts, their wording, and advice."""
