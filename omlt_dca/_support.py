"""Habits that every part shares: optional packages, progress bars and whole files."""

import importlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} could not be imported ({error}). It comes with the '{extra}' extra: "
            f'run  pip install ".[{extra}]"  in the omlt_dca checkout.'
        ) from error


def progress(total: float | None, label: str, unit: str = "it", *, show: bool = True) -> Any:
    """A tqdm bar on stderr that shows only on a terminal."""
    from tqdm import tqdm

    return tqdm(total=total, desc=label, unit=unit, leave=False, disable=None if show else True)


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft path, which replaces `path` only if the block ends without an error."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: create the folder {target.parent} first.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Name a file.")
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
