"""Commands for messages, quoted so that they can be pasted into bash, zsh, PowerShell and cmd."""

import re
import shlex
from pathlib import PurePath

from . import files

# zsh expands a leading =, and PowerShell splits a word that starts with a hyphen at its first dot or colon.
_NEEDS_NO_QUOTES = re.compile(r"--?[a-z][a-z-]*|[\w+./][\w+./=:-]*")
# What at least one of the shells still acts on between double quotes. PowerShell takes curly quotes for straight ones.
_SPECIAL_IN_DOUBLE_QUOTES = re.compile(r'["“”„$`!\r\n]|%.*%|\\\\|\\$')
_POWERSHELL_SINGLE_QUOTE = re.compile(r"['‘’‚‛]")


def quote(word: str | PurePath) -> str:
    """Quote one argument of a command. A path is written with forward slashes, which Windows also accepts.

    A few characters, such as $, have no spelling that the four shells share. A word with one of them is quoted for
    PowerShell on Windows, and for bash and zsh elsewhere.
    """
    text = word.as_posix() if isinstance(word, PurePath) else word
    if _NEEDS_NO_QUOTES.fullmatch(text):
        return text
    if not _SPECIAL_IN_DOUBLE_QUOTES.search(text):
        return f'"{text}"'
    if files.IS_WINDOWS:
        return "'" + _POWERSHELL_SINGLE_QUOTE.sub(r"\g<0>\g<0>", text) + "'"
    return shlex.quote(text)


def command(*arguments: str | PurePath) -> str:
    """Return the command line `python -m sweep ARGUMENTS`."""
    return " ".join(["python -m sweep", *map(quote, arguments)])
