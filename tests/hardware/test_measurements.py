"""Our estimates against what a Loihi 2 has measured: lava-dl's pilotnet_snn/benchmark.ipynb."""

import numpy as np
import pytest

import cqp_deploy

OPERATIONS, STEP_SECONDS = 36.6e6, 153e-6
DYNAMIC_MJ = (1.094, 1.071, 0.981, 0.562, 1.199, 1.386)


def test_pilotnet_on_the_blank_input_that_intel_measured(test_data, tmp_path):
    blank = np.full((1, 3, 66, 200), -36 / 40)  # no current into the input neurons
    path = test_data / "samples/netx/pilotnet_lif/network.net"
    cqp_deploy.export(path, data=blank, steps=16, out=tmp_path / "bundle")
    found = cqp_deploy.energy(tmp_path / "bundle", data=blank, profiles="loihi2")
    cost = found.profiles["loihi2"]
    step = cost.period_seconds / found.period
    print(
        f"{cost.synops / 1e6:.1f} million operations, {1e6 * step:.0f} µs a step, "
        f"{1e3 * cost.dynamic_joules_low:.2f} to {1e3 * cost.dynamic_joules:.2f} mJ"
    )
    assert (found.steps, found.period, cost.layers[1].synops) == (16, 16, 0)
    assert cost.synops == pytest.approx(OPERATIONS, rel=0.03)
    assert (
        1e3 * cost.dynamic_joules_low
        < min(DYNAMIC_MJ)
        < max(DYNAMIC_MJ)
        < 1e3 * cost.dynamic_joules
    )
    assert step == pytest.approx(STEP_SECONDS, rel=0.25)
