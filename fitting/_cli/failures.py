"""How a command ends when it cannot finish: with a plain message and a non-zero status."""

import _thread
import contextlib
import functools
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any

import typer

from fitting._base.errors import InputError
from fitting._cli.terminal import tell, warn

FAILED, UNRELIABLE, INTERRUPTED = 1, 3, 130
_interrupted = threading.Event()


def plainly(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with a message in place of a traceback for all that is not a bug of ours."""

    @functools.wraps(command)
    def guarded(**options: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: warn(str(message))
                command(**options)
            sys.stdout.flush()
        except (Exception, KeyboardInterrupt) as error:
            # An interruption during an import can come out as any other error.
            stopped = isinstance(error, KeyboardInterrupt) or _interrupted.is_set()
            message = "Interrupted." if stopped else _explain(error)
            if message is None:
                raise
            if stopped or isinstance(error, OSError | MemoryError):
                message += " Earlier results are as they were."
            tell(" ".join([message, *getattr(error, "__notes__", ())]))
            raise typer.Exit(INTERRUPTED if stopped else FAILED) from None

    return guarded


def _explain(error: BaseException) -> str | None:
    solver = sys.modules.get("fracjax")
    if isinstance(error, InputError | ImportError | getattr(solver, "SolveError", InputError)):
        return f"Error: {error}"
    if type(error) is ConnectionError:
        return f"Error: {error}."
    if isinstance(error, OSError) and not isinstance(error, BrokenPipeError):
        return f"Error: cannot write {error.filename or 'the output'}: {error.strerror or error}."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "Error: there is not enough memory."
    return None


def watch_for_interrupts() -> None:
    """Make every Ctrl-C count. Python drops one that lands in JAX's garbage-collection hook."""

    def interrupt(*_: Any) -> None:
        _interrupted.set()
        raise KeyboardInterrupt

    def dropped(event: Any) -> None:
        if event.exc_type is KeyboardInterrupt:
            threading.Timer(0.01, _thread.interrupt_main).start()
        else:
            sys.__unraisablehook__(event)

    in_main_thread = threading.current_thread() is threading.main_thread()
    if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
        sys.unraisablehook = dropped


def abandon_unfinished_work(status: Any) -> None:
    """End the process at once where an orderly exit would hang or abort.

    After a failure JAX waits for the cluster's other processes, which are waiting for this one.
    After Ctrl-C its threads may still be running, and abort if Python shuts down around them.
    """
    jax = sys.modules.get("jax")
    if status == INTERRUPTED or (status and jax and jax.distributed.is_initialized()):
        with contextlib.suppress(OSError):
            sys.stderr.flush()
            sys.stdout.flush()
        os._exit(status)
