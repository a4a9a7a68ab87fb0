"""Options for the whole suite, doctests included."""

import os

# Tests run side by side, one for each core. Those about threads ask for their own.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="Where the engine's tests run.")


def pytest_collection_modifyitems(items):
    """The files of a few long tests start first, so that no core is left to finish one alone."""
    items.sort(
        key=lambda item: item.path.stem not in ("test_docs", "test_reference", "test_processes")
    )
