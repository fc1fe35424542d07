"""Made-up hours of demand, wind and sun, for countries from the subtropics to the north."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def climate(seed: int, years: float = 2, start: str = "2030-01-01") -> pd.DataFrame:
    """Demand with mean 1, and capacity factors. The seed also draws the latitude and the winds."""
    rng, hours = np.random.default_rng(seed), np.arange(round(years * 8760))
    latitude, winter_wind = np.radians(rng.uniform(25, 58)), rng.uniform(-0.1, 0.2)
    winter, turn = np.cos(2 * np.pi * (hours / 8766 - 0.04)), 2 * np.pi * (hours % 24 + 0.5) / 24

    def weather(memory: float) -> np.ndarray:
        """Standard normal, and correlated over so many hours."""
        kept = np.exp(-1 / memory)
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(len(hours)))

    tilt = -0.41 * np.cos(2 * np.pi * (hours / 8766 + 0.03))
    height = np.sin(latitude) * np.sin(tilt) - np.cos(latitude) * np.cos(tilt) * np.cos(turn)
    height, storms = np.maximum(height, 0), weather(30)
    clear = 1 / (1 + np.exp(0.3 * storms + 0.5 * winter - 0.7 - 1.5 * weather(20)))
    speed = 6.5 * np.exp(winter_wind * winter + 0.38 * storms + 0.08 * weather(3))
    celsius = 31.5 - 25 * latitude - 10 * winter + 3.5 * weather(70) + 6 * height
    habits = 1 + 0.15 * np.sin(turn - 2.5) + 0.07 * np.sin(2 * turn - 2.6)
    demand = habits * np.where(hours // 24 % 7 > 4, 0.87, 1) + 0.015 * weather(5)
    demand += 0.015 * np.maximum(14 - celsius, 0) + 0.03 * np.maximum(celsius - 22, 0)
    series = {
        "demand": demand / demand.mean(),
        "wind": 0.92 / (1 + np.exp((8.5 - speed) / 1.3)),
        "solar": height * (0.15 + 0.7 * clear),
    }
    times = pd.date_range(start, periods=len(hours), freq="h", unit="s", name="time")
    return pd.DataFrame(series, times)
