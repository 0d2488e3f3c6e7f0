"""Threads take turns at pandas.

Many ordinary pandas calls save the process's warning filters, change them, and put them back. When two
threads overlap there, one's change stays for good.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_turn = threading.RLock()


@contextmanager
def in_turn() -> Iterator[None]:
    with _turn:
        yield


def _renew() -> None:
    """The thread whose turn it was does not exist in a forked process."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)
