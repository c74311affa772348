import os
import signal

os.environ.setdefault("OMP_NUM_THREADS", "1")
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job starts with Ctrl-C ignored.


def pytest_collection_modifyitems(items):
    """The grouped tests take longest and mostly wait, so they start first and the rest fills the cores meanwhile."""
    items.sort(key=lambda item: item.get_closest_marker("xdist_group") is None)
