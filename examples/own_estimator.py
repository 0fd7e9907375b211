"""Compares the CMLE with an estimator of your own, here root-MUSIC, on the same signs.

python examples/own_estimator.py
"""

import numpy as np

import onebit_doa

K, THETA_DEG, SNR_DB, N, RUNS = 8, 20, 20, 4096, 300


def root_music_deg(correlation):
    noise = np.linalg.eigh(correlation)[1][:, :-1]
    projector = noise @ noise.conj().T
    roots = np.roots([np.trace(projector, lag) for lag in range(K - 1, -K, -1)])
    nearest = max(roots[np.abs(roots) <= 1], key=abs)
    return np.degrees(np.arcsin(-np.angle(nearest) / np.pi))


samples = onebit_doa.simulate(
    elements=K, true_bearing=THETA_DEG, true_snr_db=SNR_DB, samples=N * RUNS
)
bearings_deg = {
    "CMLE": [record.bearing_deg for record in onebit_doa.estimate(samples, window=N)],
    "root-MUSIC": [root_music_deg(onebit_doa.covariance(w)) for w in np.hsplit(samples, RUNS)],
}
bound_deg = onebit_doa.bound(K, THETA_DEG, SNR_DB, N).pcrlb_deg
for name, found_deg in bearings_deg.items():
    rmse_deg = np.sqrt(np.mean((np.array(found_deg) - THETA_DEG) ** 2))
    print(f"{name}: RMSE {rmse_deg:.4f}°, which is {rmse_deg / bound_deg:.2f} × √PCRLB")
