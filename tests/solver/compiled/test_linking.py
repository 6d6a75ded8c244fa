"""Calls between the kinds of compiled function."""

import sys

import numpy as np
import pytest
from numba import types

from invgft._kernels.compiled.jit import array, entry, inline

pytestmark = pytest.mark.kernels


@inline
def halves(values):
    return values[:2], values[2:]


@entry("a test", array(np.float64, 1, readonly=True), types.int64)
def element(values, index):
    if index >= len(values):
        raise IndexError("no such element")
    return values[index]


@entry("a test", array(np.float64, 1), types.int64, allocates=True)
def from_the_second_half(values, index):
    return element(halves(values)[1], index) + halves(values)[0][0]


def test_an_entry_calls_another_and_passes_on_its_errors():
    assert from_the_second_half.run(np.arange(1.0, 5), 1) == 5
    with pytest.raises(IndexError, match="no such element"):
        from_the_second_half.run(np.arange(1.0, 5), 2)


def test_a_kernel_may_return_views_to_a_caller_that_allocates():
    values = np.arange(1.0, 5)
    references = sys.getrefcount(values)
    assert all(from_the_second_half.run(values, 0) == 4 for _ in range(1000))
    assert sys.getrefcount(values) == references
