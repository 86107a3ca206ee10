"""The parser and the argument types that the subcommands share."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn


class Parser(argparse.ArgumentParser):
    """A parser whose errors take one line."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **settings)
        # argparse would take the bounds -inf and -1e3 for options.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bssmf: error: {message}. See '{self.prog} --help'.\n")


def at_least(minimum: int) -> Callable[[str], int]:
    """The type of a whole number that is no less than `minimum`."""

    def integer(text: str) -> int:
        if int(text) < minimum:
            raise argparse.ArgumentTypeError(f"must be at least {minimum}, not {text}")
        return int(text)

    return integer


def rank(text: str) -> int | str:
    """The type of a rank, or of the word that asks for one to be chosen."""
    return text if text == "auto" else at_least(1)(text)


def fraction(text: str) -> float:
    """The type of a share strictly between 0 and 1."""
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"must be between 0 and 1, such as 0.1, not {text}")
    return float(text)
