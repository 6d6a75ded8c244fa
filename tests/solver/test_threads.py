"""Being a good guest in the user's process: BLAS, forks and Ctrl-C."""

import os
import signal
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


LONG_CALLS = {
    "one large item": "inverse(gaussian(1000, 0, 100), kernel='squaring', threads=1)",
    "a team": "inverse(gaussian(1000, 0, 100), kernel='squaring', threads=2)",
    "large items": "inverse([gaussian(1000, 0, 100)] * 2, kernel='squaring', threads=2)",
    "hard small items": "inverse(np.tile(gaussian(6, 0, 300), (300_000, 1)), threads=1)",
    "eigen in threads": "inverse([gaussian(300, 0, 30)] * 2, method='fixed-point', threads=2)",
    "paths in threads": "inverse_path(np.ones((2, 100_000, 3)), kernel='eigen', threads=2)",
}


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer of processor time")
def test_ctrl_c_stops_every_long_call_and_leaves_no_thread():
    script = f"""
        import signal, threading, time, numpy as np
        from invgft import inverse, inverse_path
        from invgft.designs import gaussian

        for z in np.zeros((2, 3)), gaussian(230, 0, 0.1):
            inverse(z, threads=2)
        inverse([0.1], kernel="eigen")
        signal.signal(signal.SIGPROF, signal.default_int_handler)
        for call in {", ".join(f"lambda: {call}" for call in LONG_CALLS.values())}:
            started = time.process_time()
            signal.setitimer(signal.ITIMER_PROF, 0.4)
            try:
                call()
            except KeyboardInterrupt:
                print(time.process_time() - started < 3 and threading.active_count() == 1)
        print(inverse(z).converged)
    """
    expected = dict.fromkeys([*LONG_CALLS, "the next call"], "True")
    assert dict(zip(expected, run(script), strict=False)) == expected
