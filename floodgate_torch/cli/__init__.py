"""The `floodgate` program: its commands, their flags and what they print.

A command imports its work only when it runs, so that `--help` needs no torch.
"""
