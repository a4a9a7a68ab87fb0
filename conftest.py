"""Options for the whole suite, doctests included."""

import os

# Tests run side by side, one for each core. Those about threads ask for their own.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="Where the engine's tests run.")
