"""Open a file of any format, which may be gzipped."""

import gzip
import zlib
from pathlib import Path

LFS_POINTER = b"version https://git-lfs"
GZIP_MAGIC = b"\x1f\x8b"


def first_bytes(path: Path) -> bytes:
    """The start of a file that exists and holds something."""
    if path.is_dir():
        raise IsADirectoryError(f"Cannot load {path}: it is a folder. Name the model's file.")
    if not path.is_file():
        raise FileNotFoundError(f"Cannot load {path}: there is no such file. Check the path.")
    with path.open("rb") as file:
        start = file.read(len(LFS_POINTER))
    if not start:
        raise ValueError("the file is empty. Copy or export it again")
    if start == LFS_POINTER:
        raise ValueError("the file is a Git LFS pointer. Fetch its content with 'git lfs pull'")
    return start


def unpacked_bytes(path: Path, limit: int) -> bytes:
    """A file's content, unpacked if it is gzipped, whatever its name.

    Raises:
        ValueError: The file is empty or damaged, or its content exceeds `limit` bytes.
    """
    if not first_bytes(path).startswith(GZIP_MAGIC):
        _check_size(path.stat().st_size, limit, "it is")
        return path.read_bytes()
    try:
        with gzip.open(path) as file:
            # Seeking unpacks without keeping anything, so a small file cannot fill the memory.
            _check_size(file.seek(limit + 1), limit, "unpacked, it is")
            file.seek(0)
            return file.read()
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise ValueError("its gzip data is truncated or damaged. Copy it again") from None


def _check_size(size: int, limit: int, subject: str) -> None:
    if size > limit:
        size_limit = f"{limit / 1e9:.0f} GB" if limit > 2e9 else f"{limit / 1e6:.0f} MB"
        raise ValueError(f"{subject} too large: the size limit is {size_limit}")
