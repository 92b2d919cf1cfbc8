"""Values filled into commands and files, where they have {name}."""

import re
import shlex
from collections.abc import Mapping

Values = Mapping[str, str | int | float]
GIVEN = ("t0", "t1", "dt", "cycle", "member", "seed", "case")
# {{name}} stands for {name} itself. Braces around anything else, and a shell's ${name}, are left alone.
PLACEHOLDER = re.compile(r"\{(\{[A-Za-z_]\w*\})\}|(?<!\$)\{([A-Za-z_]\w*)(?::([+0#]?\d*(?:\.\d+)?[defg]))?\}")
SHELL_WORDS = re.compile(r"\d?[<>]+.*|\|+|;|&")


def names_in(text: str) -> list[str]:
    return [found[2] for found in PLACEHOLDER.finditer(text) if found[2]]


def filled(text: str, values: Values) -> str:
    def value(found: re.Match[str]) -> str:
        if found[1]:
            return found[1]
        given = values[found[2]]
        if found[3] and not isinstance(given, str):
            return format(round(given) if found[3].endswith("d") else given, found[3])
        return str(given).removesuffix(".0") if isinstance(given, float) else str(given)

    return PLACEHOLDER.sub(value, text)


def commands_in(text: str) -> list[list[str]]:
    """A command per line, or between &&. They are split before they are filled, so a value stays one word."""
    commands: list[list[str]] = []
    for line in text.replace("\\\n", " ").splitlines():
        lexer = shlex.shlex(line, posix=False)
        lexer.whitespace_split, lexer.commenters = True, ""
        if operator := next((word for word in lexer if SHELL_WORDS.fullmatch(word)), None):
            raise ValueError(f"'{operator}' needs a shell, and commands run in none; use a script, or sh -c")
        commands.append([])
        for word in shlex.split(line):
            if word == "&&":
                commands.append([])
            else:
                commands[-1].append(word)
    return [command for command in commands if command]
