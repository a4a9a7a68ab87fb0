"""The wording of every note, warning, stop and refusal, with one file for each subject."""
