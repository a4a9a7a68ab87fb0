"""Everything that we tell the user, with one file for each subject."""
