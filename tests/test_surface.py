"""A program written against a release keeps working: nothing that was released has gone."""

import importlib.util
from pathlib import Path

from tests import surface


def test_every_released_name_parameter_flag_route_and_setting_is_there(service):
    released = Path(__file__).with_name("released-surface.txt").read_text().splitlines()
    absent = tuple(f"invgft.{n}" for n in surface.FRAMEWORKS if not importlib.util.find_spec(n))
    expected = {line for line in released if not line.startswith(absent)}
    assert len(expected) > 500
    assert sorted(expected - surface.everything(service)) == []
