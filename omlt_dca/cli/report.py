"""What a sub-command hands back: its answer, its exit code and the files to write.

A command declares each file with ``type=Destination``, ``Picture`` or ``Folder``, and hands back an
`Output` for it. `main` checks them before the work and writes them after it, so no command can
lose its answer to a path.
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any

from omlt_dca._figures import check_destination
from omlt_dca._support import check_writable


class Destination(str):
    """An argparse type: the path of a file to write."""

    def check(self) -> None:
        check_writable(self)
        self._try_to_write_in(Path(self).parent)

    def _try_to_write_in(self, folder: Path) -> None:
        """Permission bits do not tell of a read-only disk, so make a file and drop it."""
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise OSError(f"Cannot write {self}: {error.strerror}. Name another folder.") from error


class Picture(Destination):
    """A destination whose ending names a format that matplotlib writes."""

    def check(self) -> None:
        super().check()
        check_destination(self)


class Folder(Destination):
    """A folder to write files in. It is made later, if it is missing."""

    def check(self) -> None:
        path = Path(self).absolute()
        nearest = next(each for each in (path, *path.parents) if each.exists())
        if not nearest.is_dir():
            raise NotADirectoryError(f"Cannot write in {self}: {nearest} is a file. Name a folder.")
        self._try_to_write_in(nearest)


@dataclass(frozen=True)
class Output:
    """Call ``write(path)``, if the user gave a path. `done` is a line to print if that worked."""

    path: str | None
    write: Callable[[str], object]
    done: str = ""


class ExitCode(IntEnum):
    OK = 0
    NO_ANSWER = 1  # the command ran, and found no feasible point or no verdict
    BAD_INPUT = 2  # arguments, files or a missing extra
    INTERNAL_ERROR = 3
    INTERRUPTED = 130


@dataclass(frozen=True)
class Report:
    """One result in both forms: `data` is printed with --json, and `text` without.

    `outputs` are the files to write. The result is printed even if they fail. `warnings` go to
    stderr, and into the JSON.
    """

    data: dict[str, Any]
    text: str
    code: ExitCode = ExitCode.OK
    outputs: tuple[Output, ...] = ()
    warnings: tuple[str, ...] = ()


def exit_code(answered: bool, interrupted: bool) -> ExitCode:
    return ExitCode.INTERRUPTED if interrupted else ExitCode.OK if answered else ExitCode.NO_ANSWER


def dollars(amount: float) -> str:
    return f"{'-' * (amount < 0)}${abs(amount):,.2f}"


def labelled(lines: list[tuple[str, Any]]) -> str:
    return "\n".join(f"{label:<10} {value}" for label, value in lines)


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse a destination that cannot be written, or that another argument names too."""
    lists = [value if isinstance(value, list) else [value] for value in vars(arguments).values()]
    texts = [value for values in lists for value in values if isinstance(value, str)]
    for at, path in enumerate(texts):
        if not isinstance(path, Destination):
            continue
        path.check()
        target = Path(path).resolve()
        for other in texts[:at] + texts[at + 1 :]:
            if (isinstance(other, Destination) or target.is_file()) and _names(other, target):
                raise ValueError(
                    f"Cannot write {path}: another argument names that file. Choose another name."
                )


def write_outputs(outputs: tuple[Output, ...]) -> tuple[list[str], dict[str, str]]:
    """Try every write. Returns the lines to print, and the cause of each failure by its path."""
    lines, failures = [], {}
    for output in outputs:
        if output.path is None:
            continue
        try:
            output.write(output.path)
        except (Exception, KeyboardInterrupt) as error:  # nothing here is worth the answer
            failures[output.path] = str(error) or type(error).__name__
        else:
            lines += [output.done] * bool(output.done)
    return lines, failures


def _names(text: str, target: Path) -> bool:
    try:
        return Path(text).resolve() == target
    except (OSError, ValueError):  # an expression, say, and too long for a path
        return False
