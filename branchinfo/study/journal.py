"""`runs.jsonl`: one line of JSON per finished run, appended at once and never lost."""

import json
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, fields
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin

from branchinfo.study.record import Record

FORMAT = 1
FILE_NAME = "runs.jsonl"

_OPENING = '{"format":'
#: A byte that is not UTF-8 damages only its own line, and is written back as it was.
_KEEP = "surrogateescape"


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other studies from writing in the journal's folder, where the system can lock one."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # Some network file systems have no locks.
                stack.callback(os.close, folder := os.open(path.parent, os.O_RDONLY))
                fcntl.flock(folder, fcntl.LOCK_EX)
                stack.callback(fcntl.flock, folder, fcntl.LOCK_UN)  # A fork may hold it open.
        yield


def append(path: Path, record: Record) -> None:
    """Add a record, and return once it is on the disk."""
    line = json.dumps({"format": FORMAT, **asdict(record)}, separators=(",", ":"), allow_nan=False)
    with locked(path), path.open("ab") as file:
        file.write(line.encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())


def read(path: Path, warns: bool = True) -> list[Record]:
    """Return the records, oldest first. A damaged line is left out, with a warning if `warns`."""
    records, damaged = [], []
    for number, line in enumerate(_lines(path), 1):
        if not line:
            continue
        try:
            stored = json.loads(line.encode())
            version = int(stored["format"])
            if version == FORMAT:
                records.append(_record(stored))
                continue
        except (ValueError, KeyError, TypeError) as error:
            damaged.append(f"line {number} ({type(error).__name__}: {error})")
            continue
        raise ValueError(
            f"Line {number} of {path} has format {version!r}, and this branchinfo reads format "
            f"{FORMAT}. Upgrade branchinfo, or choose another folder."
        )
    if damaged and not records:
        raise ValueError(f"{path} holds no run of a study: see {damaged[0]}.")
    if damaged and warns:
        warnings.warn(
            f"Left out {len(damaged)} damaged line(s) of {path}, first {damaged[0]}.", stacklevel=2
        )
    return records


def reopen(path: Path) -> list[Record]:
    """Read the records and make the file fit to append to: plain UTF-8, with whole lines."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with locked(path):
        return _mended(path)


def _mended(path: Path) -> list[Record]:
    path.open("ab").close()
    records = read(path)
    whole = "".join(f"{line}\n" for line in _lines(path) if line).encode(errors=_KEEP)
    if whole != path.read_bytes():
        draft = path.with_name(path.name + ".new")
        with draft.open("wb") as file:
            file.write(whole)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    return records


def _lines(path: Path) -> list[str]:
    """The lines, however an editor or a shell saved them, without one that a kill cut short."""
    data = path.read_bytes()
    try:
        text = data.decode(json.detect_encoding(data) if data.strip(b"\0") else "utf-8", _KEEP)
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 or UTF-16 text: {error}.") from error
    lines = [line.strip("\ufeff\0\x1a \t") for line in re.split("\r\n|\r|\n", text)]
    return lines[:-1] if _is_torn(lines[-1]) else lines


def _is_torn(line: str) -> bool:
    try:
        json.loads(line)
    except ValueError:
        return line.startswith(_OPENING) or _OPENING.startswith(line)
    return False


def _record(stored: dict[str, Any]) -> Record:
    """The record of a line. Fields that a later version added are ignored."""
    known = {spec.name: spec.type for spec in fields(Record) if spec.name in stored}
    for name, kind in known.items():
        kinds = get_args(kind) if isinstance(kind, UnionType) else (get_origin(kind) or kind,)
        if int in kinds and isinstance(stored[name], float) and stored[name].is_integer():
            stored[name] = int(stored[name])  # As pandas and R write a count back.
        if not isinstance(stored[name], (*kinds, int) if float in kinds else kinds):
            raise ValueError(f"{name} cannot be {stored[name]!r}")
    return Record(**{name: stored[name] for name in known})
