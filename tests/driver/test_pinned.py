"""Runs take the steps that are on record. helpers/pinned_runs.py says how to renew that."""

import json

import numpy as np
import pytest

import pinned_runs

RECORD = json.loads(pinned_runs.RECORD.read_text())


@pytest.mark.parametrize("name", pinned_runs.RUNS)
def test_run_is_as_recorded(name):
    found, recorded = pinned_runs.summary(name), RECORD[name]
    for key in "ranks", "calls", "rejected", "messages":
        assert found[key] == recorded[key], key
    # Other processors round differently.
    slack = 1e-4 if name == "single precision" else 1e-7
    assert found["times"] == pytest.approx(recorded["times"], abs=1e-6)
    assert found["norms"] == pytest.approx(recorded["norms"], rel=slack)
    gaps = np.abs(np.subtract(found["projections"], recorded["projections"])).max(axis=1)
    assert (gaps <= slack * np.array(recorded["norms"])).all()
