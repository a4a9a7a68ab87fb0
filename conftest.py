"""Options for the whole suite, doctests included."""

import os

import pytest

# Tests run side by side, one for each core. Those about threads ask for their own.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="Where the engine's tests run.")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that take a device, and start the files of a few long tests first.

    No core is then left to finish one of those alone.
    """
    for item in items:
        if "device" in getattr(item, "fixturenames", ()):
            item.add_marker("device")
    items.sort(
        key=lambda item: item.path.stem not in ("test_docs", "test_reference", "test_processes")
    )
