"""Marking tests as slow by their measured time."""

from pathlib import Path

import pytest

FILE = Path(__file__).with_name("slow_tests.txt")
SECONDS = 0.6


def listed():
    return set(FILE.read_text(encoding="utf-8").splitlines())


class Marker:
    @pytest.hookimpl(tryfirst=True)
    def pytest_collection_modifyitems(self, items):
        slow = listed()
        for item in items:
            if item.nodeid in slow:
                item.add_marker(pytest.mark.slow)


class Recorder:
    """Tests that were not run keep their place in the list, as long as their function exists."""

    def __init__(self):
        self.slow = {name for name in listed() if _exists(name)}

    def pytest_runtest_logreport(self, report):
        if report.when == "call":
            (self.slow.add if report.duration > SECONDS else self.slow.discard)(report.nodeid)

    def pytest_sessionfinish(self):
        FILE.write_text("".join(f"{name}\n" for name in sorted(self.slow)), encoding="utf-8")


def _exists(nodeid):
    path, function = nodeid.split("[")[0].split("::")
    source = FILE.parents[1] / path
    return source.exists() and f"def {function}(" in source.read_text(encoding="utf-8")
