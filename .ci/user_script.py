"""A user's script, run and type-checked against the installed package.

Under `mypy --strict` an ignore that hides no error fails, so each one is an assertion.
"""

from typing import TYPE_CHECKING, assert_type

import numpy as np

import onebit_doa

first = next(onebit_doa.stream("synthetic", realtime=False, processes=True, true_bearing=-10))
assert first.bearing_deg is not None
assert abs(first.bearing_deg + 10) < 1

if TYPE_CHECKING:
    samples = np.ones((4, 100), complex)
    records = onebit_doa.estimate(samples, window="all", positions=np.eye(4, 2), sector=(0, 90))
    assert_type(records, list[onebit_doa.Bearing])
    assert_type(onebit_doa.bound(4, snr_db=np.float32(3)).pcrlb_deg, float | None)
    onebit_doa.stream([samples], calibration=onebit_doa.calibrate(samples, pilot_bearing=5))
    signs = onebit_doa.read("a.1bit", start="1s", samples=5) + onebit_doa.simulate(samples=5)
    assert_type(onebit_doa.bound([4, 8], snr_db=range(5)), list[onebit_doa.Bound])
    print(onebit_doa.covariance(signs) @ onebit_doa.model(4, 20).steering_vector)
    onebit_doa.read("a.1bit", window=5)  # type: ignore[call-arg]
    print(first.baering)  # type: ignore[attr-defined]
    onebit_doa.estimate(samples, windw=5)  # type: ignore[call-arg]
    onebit_doa.estimate(samples, signal="carrier")  # type: ignore[arg-type]
    onebit_doa.estimat(samples)  # type: ignore[attr-defined]
