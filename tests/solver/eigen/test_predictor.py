import numpy as np
import pytest

import invgft
from invgft import designs
from invgft._core.options import Options
from invgft._kernels import eigen


def prediction_error(step, variant, offset=0.0):
    z, direction = designs.one_factor(20, 0), designs.gaussian(20, 1, 1)
    previous = eigen.Point.at(invgft.unvecl(z), invgft.inverse(z).x + offset)
    moved = z + step * direction / np.linalg.norm(direction)
    run = eigen.Run(invgft.unvecl(moved), Options(variant=variant))
    predicted = eigen.predict(run, previous, invgft.unvecl(moved - z))
    assert run.evaluations == 0
    return np.linalg.norm(predicted - invgft.inverse(moved).x)


@pytest.mark.parametrize(
    ("variant", "steps"),
    [("", [0.4, 0.2, 0.1, 0.05]), ("tight-predictor", [1e-1, 1e-2, 1e-3, 1e-4])],
)
def test_the_error_falls_with_the_square_of_the_step(variant, steps):
    errors = [prediction_error(step, variant) for step in steps]
    np.testing.assert_allclose(np.diff(np.log(errors)) / np.diff(np.log(steps)), 2, atol=0.1)


def test_the_residual_of_the_previous_solve_is_corrected():
    assert prediction_error(0, "", offset=1e-5 * np.cos(np.arange(20))) < 1e-7
