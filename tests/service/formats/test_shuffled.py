"""Whatever its order, shape and company, a labelled table gives its numbers or a refusal."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from invgft import InvalidInput, unvecl
from invgft_service import formats

CASES = 200
LABELS = [
    ["oil", "copper", "wheat", "gold", "zinc", "tin"],
    ["Real GDP", "CPI", "10y yield", "S&P 500", "wages", "M2"],
    ["NYSE:IBM", "NYSE:GE", "LSE:BP", "cash", "LSE:HSBA", "NYSE:F"],
    ["log_wage", "log_hours", "age", "years_school", "tenure", "union"],
    ["A1", "A2", "B1", "A3", "B2", "X21"],
    ["EUR/USD", "EUR/JPY", "USD/JPY", "GBP/USD", "EUR/GBP", "gold"],
    ["10107", "14593", "11850", "12490", "22111", "93436"],
]
PAIR_NAMES = ["{}:{}", "z_{}_{}", "z[{},{}]", "{} ~ {}", "{}_{}"]


class Draw:
    """The random choices of one case."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.labels = self.pick(LABELS)[: self.rng.integers(3, 7)]
        self.dates = [f"2025-03-0{day + 1}" for day in range(self.rng.integers(1, 5))]
        n = len(self.labels)
        self.values = unvecl(self.numbers(len(self.dates), n * (n - 1) // 2))

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def maybe(self):
        return self.rng.random() < 0.5

    def numbers(self, *shape):
        return self.rng.uniform(-0.9, 0.9, shape).round(4)

    def couples(self, both=False, diagonal=False):
        n = len(self.labels)
        couples = [pair[:: self.pick([1, -1])] for pair in combinations(range(n), 2)]
        return (
            couples
            + [pair[::-1] for pair in couples] * both
            + [(i, i) for i in range(n)] * diagonal
        )

    def wide(self, spelling, **which):
        columns = {
            spelling.format(self.labels[i], self.labels[j]): self.values[:, i, j]
            for i, j in self.couples(**which)
        }
        frame = pd.DataFrame({"date": self.dates} | columns)
        # One number for each variable makes the count triangular again.
        for name in self.pick([[], ["weight"], [f"vol_{i}" for i in range(len(self.labels))]]):
            frame[name] = np.abs(self.numbers(len(frame)))
        return self.with_rows(frame, "date")

    def long(self, value, **which):
        rows = [
            {"date": date, "var1": self.labels[i], "var2": self.labels[j], value: matrix[i, j]}
            for date, matrix in zip(self.dates, self.values, strict=True)
            for i, j in self.couples(**which)
        ]
        frame = pd.DataFrame(rows)
        if self.maybe():
            frame["pair"] = frame.pop("var1") + ":" + frame.pop("var2")
        if self.maybe():
            frame["se"] = np.abs(self.numbers(len(frame)))
        return self.with_rows(frame, "date")

    def square(self):
        self.dates, self.values = [], self.values[:1]
        frame = pd.DataFrame(self.values[0], columns=self.labels).assign(name=self.labels)
        for name in self.pick([[], ["mean", "sd"], ["beta"]]):
            frame[name] = np.abs(self.numbers(len(frame)))
        return self.with_rows(frame, "name")

    def with_rows(self, frame, key):
        numbers = frame.select_dtypes(float)
        extras = [
            {key: "Total"} | numbers.sum().round(4).to_dict(),
            {key: "Mean"} | numbers.mean().round(4).to_dict(),
            {key: "unit"} | dict.fromkeys(numbers, self.pick(["-", "z", "%"])),
        ]
        chosen = [row for row in extras if self.rng.random() < 0.3]
        return pd.DataFrame([*frame.to_dict("records"), *chosen])

    def shuffled(self, frame):
        rows, columns = (self.rng.permutation(size) for size in frame.shape)
        return frame.iloc[rows, columns].to_csv(index=self.rng.random() < 0.2).encode()

    def check(self, batch, matrices):
        assert sorted(batch.labels or ()) == sorted(self.labels)
        places = [batch.labels.index(label) for label in self.labels]
        items = np.argsort(batch.keys["date"]) if self.dates else slice(None)
        assert_array_equal(matrices[items][:, places][:, :, places], self.values, strict=True)


def z_case(draw):
    if draw.maybe():
        frame = draw.wide(draw.pick(PAIR_NAMES), both=draw.maybe())
    else:
        frame = draw.long("z", both=draw.maybe())
    batch = formats.read_vectors(draw.shuffled(frame), formats.Reading())
    return batch, unvecl(batch.values)


def matrix_case(draw):
    draw.values += np.eye(len(draw.labels))
    frame = draw.pick(
        [
            draw.square,
            lambda: draw.wide(draw.pick(["{}:{}", "R_{}_{}"]), both=draw.maybe(), diagonal=True),
            lambda: draw.long("cor", both=draw.maybe(), diagonal=draw.maybe()),
        ]
    )()
    batch = formats.read_matrices(draw.shuffled(frame), formats.Reading())
    return batch, batch.values


@pytest.mark.parametrize("case", [z_case, matrix_case])
@pytest.mark.slow
def test_a_table_is_the_same_or_refused_and_never_another(case):
    read = 0
    for seed in range(CASES):
        draw = Draw(seed)
        try:
            batch, matrices = case(draw)
        except InvalidInput:
            continue
        if not batch.faults:
            draw.check(batch, matrices)
            read += 1
    assert read > 0.8 * CASES  # refusing everything would pass too
