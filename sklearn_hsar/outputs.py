"""Writing a run's results beside a user's own files, without harm to those."""

import csv
import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

__all__ = ["output_folder", "write_csv"]

# Holds the digest of each file that was written to its folder.
_RECORD = ".sklearn_hsar_outputs"
_STALE = ".stale"
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@]")


@contextmanager
def output_folder(folder: str | os.PathLike[str], names: Iterable[str]) -> Iterator[Path]:
    """Give a scratch folder, whose files move to ``folder`` if the ``with`` block succeeds.

    Only files that an earlier call wrote, and that nobody has changed since, are replaced. They end
    in ``.stale`` from the start of the block, so that a failed run leaves none that look current.

    Parameters
    ----------
    folder : path
        It is made if it does not exist.
    names : list of str
        The files that the block may write.

    Raises
    ------
    FileExistsError
        If any other file has one of the names, or another run is writing there.

    See Also
    --------
    write_csv : A table whose text stays text.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from sklearn_hsar.outputs import output_folder
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with output_folder(folder, ["note.txt"]) as scratch:
    ...         _ = (scratch / "note.txt").write_text("done")
    ...     pathlib.Path(folder, "note.txt").read_text()
    'done'
    """
    folder = Path(folder)
    stale = {folder / name: folder / f"{name}{_STALE}" for name in names}
    _check_replaceable(folder, [*stale, *stale.values()])
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        try:
            held.enter_context(FileLock(folder / f"{_RECORD}.lock", timeout=0))
        except Timeout:
            raise FileExistsError(
                f"Another run is writing to {folder}. Wait for it, or give another folder."
            ) from None
        for path in filter(Path.exists, stale):
            path.replace(stale[path])
        scratch = Path(held.enter_context(TemporaryDirectory(prefix=".partial-", dir=folder)))
        yield scratch
        _check_replaceable(folder, [*stale, *stale.values()])
        for path in stale:
            if (written := scratch / path.name).exists():
                with (folder / _RECORD).open("a", encoding="ascii") as record:
                    print(_digest(written), file=record)
                written.replace(path)
                stale[path].unlink(missing_ok=True)


def _check_replaceable(folder: Path, paths: list[Path]) -> None:
    record = folder / _RECORD
    ours = record.read_text(encoding="ascii").split() if record.exists() else []
    for path in filter(os.path.lexists, paths):
        if not (path.is_file() and _digest(path) in ours):
            raise FileExistsError(
                f"{path} would be overwritten, and is not as an earlier run left it. Move or "
                "rename it, or give another folder."
            )


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table's columns to a new file, in which a spreadsheet finds no formula.

    Text is quoted. Any that starts with ``=``, ``+``, ``-`` or ``@`` gains an apostrophe.

    Parameters
    ----------
    table : pandas.DataFrame
        Its index is left out.
    path : path
        It must not exist yet.

    See Also
    --------
    output_folder : Replaces earlier results.

    Examples
    --------
    >>> import pathlib, tempfile, pandas as pd
    >>> from sklearn_hsar.outputs import write_csv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_csv(pd.DataFrame({"id": ["=1+1"], "gain": [-5]}), f"{folder}/gains.csv")
    ...     print(pathlib.Path(folder, "gains.csv").read_text().split()[1])
    "'=1+1",-5
    """
    table = table.rename(columns=_as_text)
    for j, dtype in enumerate(table.dtypes):
        if dtype.kind in "OU":
            table.isetitem(j, table.iloc[:, j].astype(object).map(_as_text))
    table.to_csv(path, mode="x", index=False, quoting=csv.QUOTE_NONNUMERIC)


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
