"""Redraws the last figure of Stein, Barbé and Nossek: the CMLE's error against the PCRLB.

python examples/paper_rmse.py rmse.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import onebit_doa

K, THETA_DEG, N, RUNS = 4, 5, 1000, 2000
snrs_db = np.arange(-6, 1)
rng = np.random.default_rng(0)
phases = np.pi * np.arange(K) * np.sin(np.radians(THETA_DEG))
A = np.vstack([np.c_[np.cos(phases), np.sin(phases)], np.c_[-np.sin(phases), np.cos(phases)]])


def errors_deg(snr_db):
    x, noise = rng.normal(size=(RUNS, 2, N)), rng.normal(size=(RUNS, 2 * K, N))
    z = np.sign(10 ** (snr_db / 20) * A @ x + noise)  # each run is an independent trial
    records = onebit_doa.estimate(
        z, bit_layout="planar", window=N, known_snr_db=snr_db, false_alarm=1
    )
    return np.array([record.bearing_deg for record in records]) - THETA_DEG


rmse_deg = [np.sqrt(np.mean(errors_deg(snr_db) ** 2)) for snr_db in snrs_db]
bound_deg = [onebit_doa.bound(K, THETA_DEG, snr_db, N).pcrlb_deg for snr_db in snrs_db]
print("RMSE ÷ √PCRLB:", np.divide(rmse_deg, bound_deg).round(2))

plt.plot(snrs_db, bound_deg, "k-", label="√PCRLB")
plt.plot(snrs_db, rmse_deg, "o", label="RMSE of the CMLE")
plt.gca().set(xlabel="SNR (dB)", ylabel="Error (°)", title=f"K = {K}, θ = {THETA_DEG}°, N = {N}")
plt.legend()
plt.savefig(sys.argv[1] if sys.argv[1:] else "rmse.png")
