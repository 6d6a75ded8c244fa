"""The operations: one signature for every operation, and results that cannot be misread."""

import dataclasses
import inspect
import pickle
from typing import get_type_hints

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import invgft
from invgft._core.options import OptionKeywords
from invgft._operations import OPERATIONS, ForwardOptions, Options

every_operation = pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)


def example(operation, rows):
    given = dict(operation.example)
    names = [name for name in operation.inputs if name in given]
    counts = {name: 1 if operation.inputs[name].groups else rows for name in names}
    arrays = {name: np.array([given.pop(name)] * counts[name], float) for name in names}
    return arrays, operation.options(**given)


@every_operation
def test_a_bad_item_gets_a_status_and_spares_the_others(operation):
    arrays, options = example(operation, 3)
    good = operation.compute(arrays, options)
    next(iter(arrays.values()))[1] = np.inf
    mixed = pickle.loads(pickle.dumps(operation)).compute(arrays, options, threads=2)
    assert mixed["status"][1] == "invalid_input"
    assert (mixed["reason"] != "").tolist() == [False, True, False]
    for name in operation.select(options):
        assert len(mixed[name]) == 3
        assert_array_equal(mixed[name][::2], good[name][::2], name)
    assert operation.seconds(10, options) > 0


def test_typed_keywords_and_signatures_follow_the_options():
    assert get_type_hints(OptionKeywords) == get_type_hints(Options)
    parameters = inspect.signature(invgft.forward).parameters
    for option in dataclasses.fields(ForwardOptions):
        assert parameters[option.name].default == option.default
        assert f"{option.name}:" in invgft.forward.__doc__
    assert all(f"{name}:" in invgft.inverse.__doc__ for name in Options.names())


def negate_a_column(solution, z):
    z[:, 3] *= -1


def swap_two_rows(solution, z):
    z[[1, 2]] = z[[2, 1]]


def change_x(solution, z):
    solution.x[[1, 2]] = solution.x[[2, 1]]


@pytest.mark.parametrize("rows", [4, 10240])
@pytest.mark.parametrize("edit", [negate_a_column, swap_two_rows, change_x])
def test_a_solution_whose_arrays_were_edited_is_refused(edit, rows):
    z = np.random.default_rng(0).normal(0, 0.3, (rows, 10))
    solution = invgft.inverse(z)
    assert invgft.loglik(solution, np.ones(5)).converged.all()
    edit(solution, z)
    with pytest.raises(invgft.InvalidInput, match="was changed"):
        invgft.loglik(solution, np.ones(5))
