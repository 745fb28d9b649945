"""A study's finished replications on disk: a header line, then one line of JSON for each."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

_FORMAT = "sklearn-hsar study 1"
_FIELDS = {"model", "size", "rho", "sigma2_eps", "sigma2_e", "missing", "method", "replication"}


class Checkpoint:
    """Reads the file if there is one. Nothing is written before ``start``."""

    def __init__(self, path: Any) -> None:
        self.path = Path(path)
        self.settings: dict[str, Any] | None = None
        self.records: list[dict[str, Any]] = []
        content = self.path.read_bytes() if self.path.exists() else b""
        lines = content.splitlines(keepends=True)
        self._intact = len(content)
        for number, line in enumerate(lines, 1):
            if line.strip() and not self._take(line):
                if self.settings is None:
                    raise ValueError(
                        f"{self.path} is not a study's checkpoint, in UTF-8. Give another path."
                    )
                if line.endswith((b"\n", b"\r")) or number < len(lines):
                    raise ValueError(
                        f"Line {number} of {self.path} is damaged. Delete that line, and its "
                        "replication will be run again."
                    )
                # A last line with no end was cut short when the study was killed.
                self._intact -= len(line)
        self._ends_open = self._intact > 0 and content[self._intact - 1] not in b"\r\n"

    def _take(self, line: bytes) -> bool:
        try:
            entry = json.loads(line.decode("utf-8-sig"))
        except ValueError:
            return False
        if not isinstance(entry, dict):
            return False
        if self.settings is None:
            self.settings = entry if entry.pop("format", None) == _FORMAT else None
            return self.settings is not None
        if whole := {*_FIELDS, "error"} <= entry.keys():
            self.records.append(entry)
        return whole

    def start(self, settings: dict[str, Any], defaults: dict[str, Any]) -> None:
        """A file from before some setting existed stands for that setting's default."""
        saved = {**defaults, **(self.settings or {})}
        if self.settings is None:
            self.path.write_text(json.dumps({"format": _FORMAT, **settings}) + "\n")
        elif changed := [name for name in settings if saved.get(name) != settings[name]]:
            raise ValueError(
                f"{self.path} holds a study with another {', '.join(changed)}. Run with the "
                "settings it was started with, or give another path."
            )
        else:
            with self.path.open("r+b") as file:
                file.truncate(self._intact)
                file.seek(self._intact)
                file.write(b"\n" * self._ends_open)

    def add(self, record: dict[str, Any]) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(record) + "\n")


@contextmanager
def locked_checkpoint(path: Any) -> Iterator[Checkpoint | None]:
    """For this study alone. The system frees the lock if the study is killed."""
    if path is None:
        yield None
        return
    real = Path(path).resolve()
    real.parent.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(real.with_name(f".{real.name}.lock")).acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"Another study is running on {path}. Give each study a checkpoint of its own."
        ) from None
    with lock:
        yield Checkpoint(path)
