"""Ctrl-C inside other libraries' imports and compilers."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def undisguised_interrupts() -> Iterator[None]:
    """End in KeyboardInterrupt after Ctrl-C, even if the block swallows it or makes it another error.

    Python can only print an exception that arrives in a finaliser or in one of LLVM's callbacks.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed, usual_hook = False, sys.unraisablehook

    def interrupt(*_: object) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    def print_unless_pressed(unraisable: Any) -> None:
        if not pressed:
            usual_hook(unraisable)

    try:
        sys.unraisablehook = print_unless_pressed
        signal.signal(signal.SIGINT, interrupt)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = usual_hook
        if pressed:
            raise KeyboardInterrupt from None
