"""A rocket's altitude from a barometer, an accelerometer and GPS, none of which is always right.

The parachute's charge puts a spike into the barometer, and a gate finds it. Once the rocket tips
over, the accelerometer no longer points up: that is known in advance, so a mask says it.
"""

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import cli
import matplotlib.pyplot as plt
import numpy as np

import cfilt
import logs

ALTITUDE, VELOCITY, ACCELERATION, BAROMETER_ERROR = range(4)
GRAVITY = 9.8
FLIGHT_FILES = (
    "a recorded flight: telemetrum_onboard.csv with the columns t, accel and baro_alt, and "
    "telemetrum_gps.csv with t and alt, in meters and in seconds from ignition"
)


class Flight(NamedTuple):
    """Times are in seconds from ignition, and heights in meters above the pad."""

    times: np.ndarray
    accelerometer: np.ndarray
    barometer: np.ndarray
    gps_times: np.ndarray
    gps: np.ndarray
    true_altitude: np.ndarray | None = None


def rocket_model(flight: Flight, gate: cfilt.Gate | None) -> cfilt.Model:
    """The barometer's error is a state, since the day's air is not the standard atmosphere."""
    F = np.zeros((4, 4))
    F[ALTITUDE, VELOCITY] = F[VELOCITY, ACCELERATION] = 1
    F[ACCELERATION, ACCELERATION] = -1
    # Under the parachute, gusts shake the barometer. In the fast climb, GPS trails far behind.
    barometer_noise = np.where(tumbling(flight), 4.0, 2.0)
    gps_noise = 5 + 400 * np.exp(-((flight.gps_times / 14) ** 2))
    return cfilt.Model(
        dynamics=cfilt.LinearSDE(F, Q=np.diag([0, 1, 30, 50])),
        sensors={
            "accelerometer": cfilt.ContinuousSensor(H=[[0, 0, 1, 0]], R=1e-3),
            "barometer": cfilt.DiscreteSensor(
                H=[[1, 0, 0, 1]], R=cfilt.PerSample(barometer_noise**2), gate=gate
            ),
            "gps": cfilt.DiscreteSensor(H=[[1, 0, 0, 0]], R=cfilt.PerSample(gps_noise**2)),
        },
        prior=cfilt.Gaussian(mean=np.zeros(4), cov=np.diag([1, 0.01, 1, 4])),
    )


def tumbling(flight: Flight) -> np.ndarray:
    """Which samples come after the apogee, by the accelerometer's own account."""
    velocity = np.nancumsum(flight.accelerometer * np.diff(flight.times, prepend=flight.times[0]))
    has_flown = np.maximum.accumulate(velocity) > GRAVITY
    return np.logical_or.accumulate(has_flown & (velocity < 0))


def data_of(flight: Flight) -> dict[str, cfilt.Series]:
    times = flight.times
    return {
        "accelerometer": cfilt.Series(times, flight.accelerometer, anomalous=tumbling(flight)),
        "barometer": cfilt.Series(times, flight.barometer),
        "gps": cfilt.Series(flight.gps_times, flight.gps),
    }


def simulate_flight(seed: int) -> Flight:
    """A burn of 4.5 s, a coast, and a parachute. The filter's model knows nothing of these."""
    rng, times = np.random.default_rng(seed), np.arange(6000) / 100
    altitude, velocity, acceleration = np.zeros((3, len(times)))
    for k in range(1, len(times)):
        drag = (1.5e-4 if velocity[k - 1] >= 0 else 0.013) * velocity[k - 1] * abs(velocity[k - 1])
        acceleration[k] = 85 * (times[k] <= 4.5) - GRAVITY - drag
        velocity[k] = velocity[k - 1] + acceleration[k] / 100
        altitude[k] = altitude[k - 1] + (velocity[k - 1] + velocity[k]) / 200

    apogee = altitude.argmax()
    accelerometer = acceleration + rng.normal(0, 0.3, len(times))
    accelerometer[apogee + 50 :] = rng.normal(0, 15, len(times) - apogee - 50)
    barometer = 0.95 * altitude + rng.normal(0, 2, len(times))
    barometer[apogee + 30 : apogee + 32] -= [80, 600]
    gps_times = times[50::100]
    gps = np.interp(gps_times - np.exp(-((gps_times / 14) ** 2)), times, altitude)
    gps += rng.normal(0, 5, len(gps))
    return Flight(times, accelerometer, barometer, gps_times, gps, altitude)


def read_flight(folder: Path) -> Flight:
    def above_the_pad(heights: np.ndarray) -> np.ndarray:
        return heights - heights[~np.isnan(heights)][0]

    times, accel, barometer = logs.read(folder / "telemetrum_onboard.csv", "accel", "baro_alt")
    gps_times, gps = logs.read(folder / "telemetrum_gps.csv", "alt")
    return Flight(times, accel, above_the_pad(barometer), gps_times, above_the_pad(gps))


def rms(errors: np.ndarray) -> float:
    return np.sqrt(np.nanmean(errors**2))


def report(flight: Flight, estimates: dict[str, cfilt.Estimate]) -> float:
    """Print what the gate did, and return the time of the event that most deserves a look."""
    barometer = estimates["with the gate"].innovations["barometer"]
    altitude = np.asarray(estimates["with the gate"].mean[:, ALTITUDE])
    print(f"Apogee: {altitude.max():.0f} m above the pad")
    print(f"Rejected: {barometer.rejected.sum()} of {len(flight.times)} barometer samples")
    if not barometer.rejected.any():
        return flight.times[altitude.argmax()]

    worst = np.abs(barometer.anomaly[:, 0]).argmax()
    event = flight.times[worst]
    print(f"Largest spike: {barometer.anomaly[worst, 0]:.0f} m, at t = {event:.2f} s")
    print("Largest step of the altitude there:")
    for name, estimate in estimates.items():
        nearby = np.asarray(estimate.mean[max(worst - 1, 0) : worst + 3, ALTITUDE])
        print(f"  {name:17} {np.abs(np.diff(nearby)).max(initial=0):.1f} m")
    if (later := flight.gps_times > event).any():
        # A fix against the prediction made before it, which has not seen that fix.
        misses = np.asarray(estimates["with the gate"].innovations["gps"].residual)[later]
        print(f"RMS miss of the {later.sum()} later GPS fixes: {rms(misses):.1f} m")
    if flight.true_altitude is not None:
        print(f"RMS altitude error: {rms(altitude - flight.true_altitude):.1f} m")
    return event


def plot(flight: Flight, estimates: dict[str, cfilt.Estimate], event: float) -> plt.Figure:
    figure, panels = plt.subplot_mosaic(
        [["flight", "flight"], ["altitude", "velocity"]], figsize=(9, 7), layout="constrained"
    )
    times, gated = flight.times, estimates["with the gate"]
    rejected = np.asarray(gated.innovations["barometer"].rejected[:, 0])
    whole = panels["flight"]
    whole.plot(times, flight.barometer, color="gray", linewidth=0.8, label="barometer")
    whole.plot(times[rejected], flight.barometer[rejected], "rx", label="rejected by the gate")
    whole.plot(flight.gps_times, flight.gps, "k.", markersize=3, label="GPS")
    whole.plot(times, gated.mean[:, ALTITUDE], label="filtered")
    whole.set(xlabel="time (s)", ylabel="altitude above the pad (m)")
    whole.legend()

    near = abs(times - event) < 2
    for panel, state, unit in [("altitude", ALTITUDE, "m"), ("velocity", VELOCITY, "m/s")]:
        for name, estimate in estimates.items():
            panels[panel].plot(times[near], np.asarray(estimate.mean)[near, state], label=name)
        panels[panel].set(xlabel="time (s)", ylabel=f"{panel} ({unit})")
    panels["altitude"].legend()
    return figure


def main(arguments: Namespace) -> plt.Figure:
    title, folder = cli.announce(arguments, "flight"), arguments.data
    flight = simulate_flight(arguments.seed) if folder is None else read_flight(folder)
    estimates = {
        name: cfilt.filter(rocket_model(flight, gate), data_of(flight), at=flight.times)
        for name, gate in [("with the gate", cfilt.Gate(1e-4)), ("without it", None)]
    }
    figure = plot(flight, estimates, report(flight, estimates))
    figure.suptitle(title)
    return figure


if __name__ == "__main__":
    cli.run(main, data=FLIGHT_FILES)
