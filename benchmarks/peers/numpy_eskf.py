"""An error-state EKF for strapdown inertial navigation, as a plain Python loop over NumPy.

The state is position, velocity, attitude and both biases. The attitude's error is in the world
frame, and each interval is one first-order step. See Solà, "Quaternion kinematics for the
error-state Kalman filter", section 7. It shares no code with cfilt, and the tests use it too.
"""

import math
from typing import NamedTuple

import numpy as np

I3, I15 = np.eye(3), np.eye(15)
P, V, A, BA, BG = (slice(k, k + 3) for k in range(0, 15, 3))


class Setup(NamedTuple):
    densities: np.ndarray  # of the accelerometer, the gyro and their biases
    gravity: np.ndarray
    earth_rate: np.ndarray
    antenna: np.ndarray
    position: np.ndarray
    rotation: np.ndarray  # a matrix, from the body to the world
    cov: np.ndarray


def skew(v):
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def rodrigues(v):
    angle, K = math.sqrt(v @ v), skew(v)
    if angle < 1e-8:
        return I3 + K
    return I3 + math.sin(angle) / angle * K + (1 - math.cos(angle)) / angle**2 * (K @ K)


def filter(setup, imu_times, imu, fix_times, fixes, variances):
    """The position and the covariance at each fix, and the log-likelihood. NaN withholds a fix."""
    p, v, R, cov = setup.position, np.zeros(3), setup.rotation, setup.cov
    force_bias, rate_bias, earth = np.zeros(3), np.zeros(3), skew(setup.earth_rate)
    Q, F = np.diag(np.repeat([0, *setup.densities], 3) ** 2), np.zeros((15, 15))
    F[P, V], F[V, V], F[A, A] = I3, -2 * earth, -earth
    H, changes = np.eye(6, 15), [*imu_times[1:].tolist(), math.inf]
    t, k, log_likelihood, positions, covs = imu_times[0], 0, 0.0, [], []
    for end, y, variance in zip(fix_times.tolist(), fixes, variances, strict=True):
        while t < end:
            dt = min(changes[k], end) - t
            force, rate = R @ (imu[k, :3] - force_bias), imu[k, 3:] - rate_bias
            F[V, A] = -skew(force)
            F[V, BA] = F[A, BG] = -R
            transition = I15 + F * dt
            cov = transition @ cov @ transition.T + Q * dt
            p, v = p + v * dt, v + (force + setup.gravity - 2 * (earth @ v)) * dt
            R = R @ rodrigues((rate - setup.earth_rate @ R) * dt)
            t = min(changes[k], end)
            k += t == changes[k]
        if not np.isnan(y[0]):
            arm, swing = R @ setup.antenna, R @ skew(imu[k, 3:] - rate_bias) @ setup.antenna
            H[P, A], H[V, A], H[V, BG] = -skew(arm), -skew(swing), R @ skew(setup.antenna)
            residual = y - np.concatenate([p + arm, v + swing])
            S = H @ cov @ H.T + np.diag(variance)
            solved = np.linalg.solve(S, np.column_stack([H @ cov, residual]))
            K = solved[:, :15].T
            log_likelihood -= (residual @ solved[:, 15] + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
            error, kept = K @ residual, I15 - K @ H
            cov = kept @ cov @ kept.T + (K * variance) @ K.T
            p, v, R = p + error[P], v + error[V], rodrigues(error[A]) @ R
            force_bias, rate_bias = force_bias + error[BA], rate_bias + error[BG]
        positions.append(p)
        covs.append(cov)
    return np.array(positions), np.array(covs), log_likelihood
