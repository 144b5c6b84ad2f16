from pathlib import Path
from typing import Any


def write_report(folder: Path, metrics: Any) -> None: ...
