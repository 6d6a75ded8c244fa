"""Random histories of one destination: files come, change and go, and runs meet and die."""

import itertools
import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pyarrow.parquet as pq
import pytest

import invgft
from invgft_service import datasets
from tests.service.datasets import samples
from tests.service.datasets.watching import Fault, Killed, watched

NAMES = [f"p={partition}/{name}.parquet" for partition in (1, 2, 3) for name in "ab"]
GLOBS = ["**", "**", "**", "*/a*"]


class Turns:
    """Lets one of several threads run at a time, and switches between them by chance."""

    def __init__(self, chance, count):
        self.chance, self.alive, self.turn = chance, list(range(count)), 0
        self.changed, self.stay = threading.Condition(), chance.choice([0.5, 0.9, 0.97])

    def wait(self, me):
        with self.changed:
            self.changed.wait_for(lambda: self.turn == me)

    def offer(self, me, leaving=False):
        with self.changed:
            if leaving:
                self.alive.remove(me)
            if self.alive and (leaving or self.chance.random() > self.stay):
                self.turn = self.chance.choice(self.alive)
                self.changed.notify_all()
        if not leaving:
            self.wait(me)


class History:
    def __init__(self, folder, seed, abandoned):
        self.folder, self.chance, self.abandoned = folder, random.Random(seed), abandoned
        self.files, self.ids = {}, itertools.count()
        self.out = datasets.Location.parse(str(folder / "out"))
        self.possible = []  # the rows of a fresh run, for each run that may have the last word

    def change_a_file(self):
        name = self.chance.choice(NAMES[1:]) if self.files else NAMES[0]
        path = self.folder / "in" / name
        if name in self.files and self.chance.random() < 0.4:
            path.unlink()
            del self.files[name]
            return
        then = path.stat() if name in self.files else None
        self.files[name] = [next(self.ids) for _ in range(2)]
        samples.put(path, self.files[name])
        if then:  # as if nothing had happened
            os.utime(path, ns=(then.st_atime_ns, then.st_mtime_ns))

    def rows(self, glob="**"):
        picked = [ids for name, ids in self.files.items() if glob == "**" or "/a" in name]
        return sorted(itertools.chain(*picked))

    def request(self, glob="**", sync=True):
        return samples.request(self.folder / "in" / glob, self.out, sync=sync)

    def run_some_at_once(self):
        chance, count = self.chance, self.chance.choice([1, 2, 2, 3])
        turns, sharded = Turns(chance, count), chance.random() < 0.4
        globs = ["**" if sharded else chance.choice(GLOBS) for _ in range(count)]
        requests = [self.request(glob, sync=chance.random() < 0.8) for glob in globs]
        faults = [Fault("kill", chance.choice([chance.randrange(90), 10**9])) for _ in globs]
        self.possible += map(self.rows, globs)

        def run(me):
            def before_call():
                turns.offer(me)
                faults[me]()

            turns.wait(me)
            try:
                with suppress(invgft.Error, Killed):
                    request = watched(requests[me], before_call, self.abandoned)
                    datasets.run_here(request, (me, count) if sharded else (0, 1), threads=1)
                    return True
            finally:
                turns.offer(me, leaving=True)
            return False

        with ThreadPoolExecutor(count) as threads:
            ended_well = list(threads.map(run, range(count)))
        if all(ended_well):
            assert self.is_whole()
        if not any(fault.happened for fault in faults) and all(each.sync for each in requests):
            assert all(ended_well) or len(set(globs)) > 1

    def is_whole(self):
        with suppress(invgft.InvalidInput):
            return datasets.status(self.out).whole
        return False

    def check(self):
        if self.is_whole():
            read = samples.READERS[self.chance.choice(["pyarrow", "polars"])]
            ids = samples.ids_in(read(self.out.path))
            assert ids in self.possible
            self.possible = [ids]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("HISTORIES", "12"))))
def test_whenever_the_status_is_whole_the_rows_are_those_of_a_fresh_run(tmp_path, seed):
    with ExitStack() as abandoned:
        history = History(tmp_path, seed, abandoned)
        for _ in range(6):
            for _ in range(history.chance.randrange(3) if history.files else 4):
                history.change_a_file()
            history.run_some_at_once()
            history.check()
        datasets.run_here(history.request())
        assert history.is_whole()
        datasets.run_here(samples.request(tmp_path / "in", tmp_path / "fresh"))
        out, fresh = (pq.read_table(tmp_path / name).sort_by("id") for name in ("out", "fresh"))
        assert out == fresh
        assert samples.ids_in(out) == history.rows()
