"""Fill the gaps in the weekly CO2 record of Mauna Loa, and forecast it.

The record (Keeling and Whorf, 1958 to 2001) ships with statsmodels. Its last years are held back,
to check the forecast against.
"""

from argparse import Namespace

import cli
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag
from statsmodels.datasets import co2

import cfilt

FORECAST_FROM = 1998
LONGEST_GAP = (1963, 1965.5)  # the years to show around it

# The state: level and slope, a yearly and a half-yearly cycle of two components each, and weather.
H = np.array([1, 0, 1, 0, 1, 0, 1])
R = 0.01


def co2_model() -> cfilt.Model:
    """In years and ppm. The noise levels are close to the likeliest for the years before 1998."""
    trend = [[0, 1], [0, 0]]
    yearly = 2 * np.pi * np.array([[0, 1], [-1, 0]])
    weather = -50
    return cfilt.Model(
        dynamics=cfilt.LinearSDE(
            F=block_diag(trend, yearly, 2 * yearly, weather),
            Q=np.diag([0.23, 0.008, 0.002, 0.002, 0.0002, 0.0002, 12]),
        ),
        sensors={"co2": cfilt.DiscreteSensor(H=[H], R=R)},
        prior=cfilt.Gaussian(
            mean=[315, 1, 0, 0, 0, 0, 0], cov=np.diag([100, 1, 10, 10, 10, 10, 0.1])
        ),
    )


def load_record() -> tuple[np.ndarray, np.ndarray]:
    """Years and ppm, with NaN for the weeks that have no reading."""
    record = co2.load_pandas().data["co2"]
    days = (record.index.to_numpy() - np.datetime64("1970")) / np.timedelta64(1, "D")
    return 1970 + days / 365.2425, record.to_numpy()


def plot(years, ppm, mean, spread) -> plt.Figure:
    figure, axes = plt.subplot_mosaic("AA;BC", figsize=(10, 7), layout="constrained")
    panels = {
        "A": ("CO2 at Mauna Loa", years[0], years[-1]),
        "B": ("The longest gap", *LONGEST_GAP),
        "C": ("The forecast", FORECAST_FROM - 2, years[-1]),
    }
    for key, (title, start, end) in panels.items():
        shown = (start <= years) & (years <= end)
        past, future = shown & (years < FORECAST_FROM), shown & (years >= FORECAST_FROM)
        axes[key].plot(years[shown], ppm[shown], "k.", markersize=2, label="readings")
        for part, color, label in [(past, "C0", "smoothed"), (future, "C1", "forecast")]:
            low, high = (mean - spread)[part], (mean + spread)[part]
            axes[key].plot(years[part], mean[part], color, linewidth=1, label=label)
            axes[key].fill_between(years[part], low, high, color=color, alpha=0.25, linewidth=0)
        axes[key].set(title=title, xlabel="year", ylabel="ppm")
    axes["A"].legend(title="with 95% bands for a reading")
    return figure


def main(arguments: Namespace) -> plt.Figure:
    years, ppm = load_record()
    past = years < FORECAST_FROM
    # One call does both jobs: a NaN is a gap to fill, and a time past the data is a forecast.
    estimate = cfilt.smooth(co2_model(), {"co2": cfilt.Series(years[past], ppm[past])}, at=years)
    mean = np.asarray(estimate.mean @ H)
    spread = 1.96 * np.sqrt(estimate.cov @ H @ H + R)

    gaps = past & np.isnan(ppm)
    error = (mean - ppm)[~past]
    print(f"Filled {gaps.sum()} missing weeks, each to within {spread[gaps].max():.2f} ppm (95%).")
    print(f"Forecast of the {len(error)} weeks from {FORECAST_FROM} on:")
    print(f"  RMS error        {np.sqrt(np.mean(error**2)):.2f} ppm")
    print(f"  in the 95% band  {np.mean(np.abs(error) < spread[~past]):.0%}")
    return plot(years, ppm, mean, spread)


if __name__ == "__main__":
    cli.run(main)
