"""Being a good guest in the user's process: BLAS, forks and Ctrl-C."""

import os
import subprocess
import sys
import textwrap

import pytest


def run(script):
    """Run in a new process, where nothing else has touched BLAS, and give what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "2"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_blas_gets_its_threads_back_whichever_thread_leaves_last():
    script = """
        import threading, numpy as np, scipy.linalg, invgft
        from threadpoolctl import threadpool_info
        from invgft._core.threads import one_blas_thread

        def counts():
            return [library["num_threads"] for library in threadpool_info()]

        def leave_last():
            with one_blas_thread():
                entered.set()
                left.wait()
                print(set(counts()) == {1})

        before, entered, left = counts(), threading.Event(), threading.Event()
        other = threading.Thread(target=leave_last)
        with one_blas_thread():
            other.start()
            entered.wait()
        left.set()
        other.join()
        print(counts() == before)
        for _ in range(12):
            invgft.inverse(np.full((8, 10), 0.3), kernel="eigen", threads=2)
        print(counts() == before)
    """
    assert run(script) == ["True"] * 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_while_another_thread_holds_our_lock_works_and_has_its_blas():
    script = """
        import os, signal, threading, time, numpy as np, scipy.linalg, threadpoolctl, invgft

        def counts():
            return [library["num_threads"] for library in threadpoolctl.threadpool_info()]

        def lingering(self, count):
            if threading.current_thread() is other:
                locked.set()
                time.sleep(0.1)
            set_threads(self, count)

        z, before, locked = [0.1, 0.2, 0.3], counts(), threading.Event()
        set_threads = threadpoolctl.OpenBLASController.set_num_threads
        threadpoolctl.OpenBLASController.set_num_threads = lingering
        other = threading.Thread(target=invgft.inverse, args=[z], kwargs={"kernel": "eigen"})
        invgft.inverse(z, kernel="eigen")
        other.start()
        while other.is_alive() and not locked.wait(0.01):
            pass
        if not os.fork():
            signal.alarm(30)
            os._exit(not (invgft.inverse(z, kernel="eigen").converged and counts() == before))
        print(os.wait()[1])
    """
    assert run(script) == ["0"]
