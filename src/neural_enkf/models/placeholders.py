"""The placeholders in a solver's commands and files: {name}, or with a format, {name:03d}."""

import re
import shlex
from collections.abc import Mapping

Values = Mapping[str, str | int | float]

# The placeholders that a run fills itself. Every other one names a parameter.
RUN_PLACEHOLDERS = ("t0", "t1", "dt", "cycle", "member", "seed", "case")

# Braces around anything but a name are left alone.
PLACEHOLDER = re.compile(
    r"""
    \{ (?P<escaped> \{ [A-Za-z_]\w* \} ) \}               # doubled braces stand for single ones
    |
    (?<!\$)                                               # a shell's variable is left alone
    \{ (?P<name> [A-Za-z_]\w* )
    (?: : (?P<format> [+0\#]? \d* (?:\.\d+)? [defg] ) )?  # as in an f-string
    \}
    """,
    re.VERBOSE,
)
SHELL_OPERATOR = re.compile(r"\d?[<>]+.*|\|+|;|&")  # a redirection, a pipe, or the end of a command


def names_in(text: str) -> list[str]:
    """Return the names of the placeholders in a text."""
    return [match["name"] for match in PLACEHOLDER.finditer(text) if match["name"]]


def filled(text: str, values: Values) -> str:
    """Return the text with each placeholder replaced by the value of that name."""

    def replacement(match: re.Match[str]) -> str:
        if match["escaped"]:
            return match["escaped"]
        return _formatted(values[match["name"]], match["format"])

    return PLACEHOLDER.sub(replacement, text)


def _formatted(value: str | int | float, number_format: str | None) -> str:
    if isinstance(value, str):
        return value
    if not number_format:
        return str(value).removesuffix(".0")
    if number_format.endswith("d"):
        return format(round(value), number_format)
    return format(value, number_format)


def commands_in(text: str) -> list[list[str]]:
    """Split a text into commands, one to a line or between two &&, and each command into its words.

    Commands are split before they are filled, so that a value with spaces stays one word.

    Raises:
        ValueError: The text needs a shell, or leaves a quotation open.
    """
    commands: list[list[str]] = []
    for line in text.replace("\\\n", " ").splitlines():
        _refuse_shell_operators(line)
        commands.append([])
        for word in shlex.split(line):
            if word == "&&":
                commands.append([])
            else:
                commands[-1].append(word)
    return [command for command in commands if command]


def _refuse_shell_operators(line: str) -> None:
    words = shlex.shlex(line, posix=False)  # keeps the quotes, so that a quoted operator passes
    words.whitespace_split = True
    words.commenters = ""
    for word in words:
        if SHELL_OPERATOR.fullmatch(word):
            raise ValueError(f"'{word}' needs a shell, and commands run in none; use a script, or sh -c")
