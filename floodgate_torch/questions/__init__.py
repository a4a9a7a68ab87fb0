"""What can be estimated. Each kind of question is one file, and one line in `registry.py`."""
