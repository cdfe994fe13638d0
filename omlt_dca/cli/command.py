"""What a sub-command hands back, and the exit codes that all of them share."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from omlt_dca.cli.outputs import Output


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
