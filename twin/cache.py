"""A disk cache of simulated histories and trained models, keyed by all that shaped them.

Entries are NumPy archives of plain arrays, never pickles. Deleting them only costs time.
"""

import contextlib
import hashlib
import json
import os
import tempfile
import zipfile
from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from platformdirs import user_cache_path

FORMAT = 1
Arrays = dict[str, NDArray[Any]]


def folder() -> Path:
    return Path(os.environ.get("TWIN_CACHE") or user_cache_path("twin"))


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def code_digest(*packages: str) -> str:
    """The source of these subpackages and of the modules they share, and their libraries."""
    root = Path(__file__).parent
    files = [root / "streams.py", root / "clock.py"]
    files += [path for name in packages for path in sorted((root / name).rglob("*.*"))]
    sources = [file_digest(path) for path in files if path.suffix in (".py", ".csv")]
    return digest(sources, [version(name) for name in ("numpy", "scipy", "pandapower", "torch")])


def cached(kind: str, key: str, compute: Callable[[], Mapping[str, Any]]) -> Arrays:
    """The stored arrays, or else newly computed ones. A damaged or read-only cache is no error."""
    path = folder() / f"{kind}-{key[:32]}.npz"
    with (
        contextlib.suppress(OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile),
        np.load(path, allow_pickle=False) as archive,
    ):
        arrays = dict(archive)
        if arrays.pop("format") == FORMAT:
            return arrays
    arrays = {name: np.asarray(value) for name, value in compute().items()}
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch) / path.name
            np.savez(draft, format=FORMAT, allow_pickle=False, **arrays)
            draft.replace(path)  # atomic, as other runs may share the cache
    return arrays
