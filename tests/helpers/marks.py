"""Spreading the cases of a test over the README's command, CI and the session `slow`."""

import pytest


def seeds(quick, long=0, slow=0):
    marks = [()] * quick + [pytest.mark.long] * long + [pytest.mark.slow] * slow
    return [pytest.param(seed, marks=mark) for seed, mark in enumerate(marks)]
