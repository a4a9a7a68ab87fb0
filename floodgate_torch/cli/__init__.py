"""One file for each command, with its flags and what it prints.

A command imports its work only when it runs, so that help is quick.
"""
