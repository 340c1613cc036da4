"""The cache of compiled programs, which spares a second run most of the first one's wait."""

import contextlib
import functools
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import platformdirs

from fitting._base.errors import InputError
from fitting._cli.terminal import tell

_MEGABYTES = "500"
_enabled = False


def _own_folder() -> Path | None:
    try:
        return platformdirs.user_cache_path("fracjax", appauthor=False) / "jax"
    except (OSError, RuntimeError):
        return None


def enable_compilation_cache() -> None:
    """Set JAX's variables before JAX reads them. Any that the user has set stand."""
    global _enabled
    if os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false", "no", "off"):
        return
    # A full disk or a damaged entry only means compiling again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        if (folder := _own_folder()) is None:
            return
        try:
            # Its entries are machine code, so nobody else may write there.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.chmod(0o700)
        except OSError:
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    _enabled = True


def _max_bytes() -> float:
    text = os.environ.get("FRACJAX_CACHE_MB") or _MEGABYTES
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return 1e6 * float(text)
    raise InputError(f"FRACJAX_CACHE_MB must be a number of megabytes, such as 500, got {text!r}.")


class _Announcer(logging.Handler):
    """Says something once: its own words, or else those of the first record."""

    def __init__(self, words: str | None):
        super().__init__()
        self.words, self.said = words, False

    def emit(self, record: logging.LogRecord) -> None:
        if not self.said:
            self.said = True
            tell(self.words or record.getMessage())


@contextlib.contextmanager
def _announcing(name: str, words: str | None = None) -> Iterator[None]:
    logger, announcer = logging.getLogger(name), _Announcer(words)
    level, propagate = logger.level, logger.propagate
    logger.addHandler(announcer)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(announcer)
        logger.setLevel(level)
        logger.propagate = propagate


def compiling(command: Callable[..., None]) -> Callable[..., None]:
    """A command that solves: it keeps its programs, and says when it has to compile one."""

    @functools.wraps(command)
    def cached(**options: Any) -> None:
        from fracjax.runtime import stored_programs

        with contextlib.ExitStack() as stack:
            if _enabled:
                ours = os.environ.get("JAX_COMPILATION_CACHE_DIR") == str(_own_folder())
                stack.enter_context(stored_programs(_max_bytes(), own_folder=ours))
            if not options.get("quiet"):
                words = "Compiling the model" + ("; later runs will reuse it." if _enabled else ".")
                stack.enter_context(_announcing("fracjax.runtime", words))
                stack.enter_context(_announcing("fracjax.devices"))
            command(**options)

    return cached
