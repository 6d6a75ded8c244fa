"""Refusals are copied in the front end, and pickled on their way from a worker."""

import pickle

import pytest

from invgft_service.problems import Problem, as_problem


@pytest.mark.parametrize("carry", [as_problem, lambda error: pickle.loads(pickle.dumps(error))])
def test_a_copy_says_the_same_and_has_no_traceback(carry):
    problem = Problem(429, "Wait.", "busy", 3, step=7)
    with pytest.raises(Problem) as raised:
        raise problem
    copy = carry(raised.value)
    assert (type(copy), str(copy)) == (type(problem), str(problem))
    assert (copy.document(), copy.headers) == (problem.document(), problem.headers)
    assert copy.__traceback__ is None
