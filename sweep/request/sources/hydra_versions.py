"""What differs between Hydra 1.3 and 1.4, and between the versions of OmegaConf that they bring."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import hydra
import omegaconf


def _release(library: ModuleType) -> tuple[int, ...]:
    """Return the major and minor version of a library."""
    return tuple(int(number) for number in library.__version__.split(".")[:2])


_IS_HYDRA_1_3 = _release(hydra) < (1, 4)

# The keywords that ask Hydra for its current defaults. 1.3 warns if it has no `version_base`, and 1.4 if it has one.
CURRENT_DEFAULTS: dict[str, Any] = {"version_base": None} if _IS_HYDRA_1_3 else {}


def register_resolver(name: str, resolver: Callable[..., Any]) -> None:
    """Give OmegaConf a function for interpolations, unless it has one of that name."""
    if omegaconf.OmegaConf.has_resolver(name):
        return
    if _release(omegaconf) < (2, 4):
        omegaconf.OmegaConf.register_new_resolver(name, resolver)
    else:
        omegaconf.OmegaConf.register_resolver(name, resolver)


@contextlib.contextmanager
def help_as_text() -> Iterator[None]:
    """Let Hydra 1.3 build its command line on Python 3.14, whose argparse refuses an option's help that is not text.

    Hydra gives one option an object that writes the help when it is printed. Within the block, argparse gets the text.
    """
    if not _IS_HYDRA_1_3 or sys.version_info < (3, 14):
        yield
        return
    from unittest import mock

    add_argument = argparse.ArgumentParser.add_argument

    def add_with_text(parser: argparse.ArgumentParser, *names: str, **options: Any) -> argparse.Action:
        if not isinstance(options.get("help"), str | None):
            options["help"] = str(options["help"])
        return add_argument(parser, *names, **options)

    with mock.patch.object(argparse.ArgumentParser, "add_argument", add_with_text):
        yield
