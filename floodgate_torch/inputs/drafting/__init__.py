"""Drafting a law from the runs' own inputs. docs/method.md gives the rules."""
