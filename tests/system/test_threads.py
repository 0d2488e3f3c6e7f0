"""Apple's BLAS has a switch for each thread, which a stand-in for the library has here."""

import threading

from blqq_pymc.system import threads


class Accelerate(threading.local):
    mode = 0

    def BLASGetThreading(self):
        return self.mode

    def BLASSetThreading(self, mode):
        self.mode = mode


def test_accelerate_is_limited_in_this_thread_and_in_a_pools_and_then_restored(monkeypatch):
    library = Accelerate()
    monkeypatch.setattr(threads, "_accelerate", lambda: library)
    with threads.single_threaded_blas(), threads.thread_pool(2) as pool:
        with threads.single_threaded_blas():
            assert pool.submit(library.BLASGetThreading).result() == 1
        assert library.mode == 1
    assert library.mode == 0
