"""Seeded families of fits in their natural units, with the starts that a person would guess.

Each family has `model(p, t, numpy)`, and `draw(random)`, which gives t, the data and the start.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Family(NamedTuple):
    model: Callable
    draw: Callable


def peak(p, hertz, numpy):
    return p[0] / (1 + ((hertz - p[1]) / p[2]) ** 2) + p[3]


def draw_peak(random):
    centre = 10 ** random.uniform(6, 10)
    width = centre * 10 ** random.uniform(-4, -2)
    hertz = centre + width * (np.linspace(-10, 10, 100) + random.uniform(-3, 3))
    height = 10 ** random.uniform(-6, 0)
    data = peak([height, centre, width, height / 3], hertz, np)
    data += height / 30 * random.normal(size=hertz.size)
    return hertz, data, [np.ptp(data), hertz[data.argmax()], np.ptp(hertz) / 10, data.min()]


def decay(p, seconds, numpy):
    return p[0] * numpy.exp(-seconds / p[1]) + p[2]


def draw_decay(random):
    lifetime, counts = 10 ** random.uniform(-9, 3), 10 ** random.uniform(3, 6)
    seconds = lifetime * np.linspace(0, random.uniform(2, 10), 60)
    data = random.poisson(decay([counts, lifetime, counts / 20], seconds, np)).astype(float)
    return seconds, data, [data[0], seconds[-1] / 2, 0.0]


def logistic(p, days, numpy):
    return p[0] / (1 + numpy.exp(-p[1] * (days - p[2])))


def draw_logistic(random):
    days, size = np.arange(0.0, 180, 3), 10 ** random.uniform(3, 7)
    data = logistic([size, random.uniform(0.05, 0.8), random.uniform(40, 140)], days, np)
    data += size / 100 * random.normal(size=days.size)
    return days, data, [data.max(), 0.1, 90.0]


def impedance(p, hertz, numpy):
    """Ohms in series with ohms and farads in parallel, as real and then imaginary parts."""
    turn = 2 * np.pi * hertz * p[1] * p[2]
    return numpy.concatenate([p[0] + p[1] / (1 + turn**2), -p[1] * turn / (1 + turn**2)])


def draw_impedance(random):
    ohms, corner = 10 ** random.uniform(2, 7), 10 ** random.uniform(0, 4)
    hertz, farads = np.logspace(-1, 5, 40), 1 / (2 * np.pi * corner * ohms)
    data = impedance([ohms / 50, ohms, farads], hertz, np)
    data += ohms / 200 * random.normal(size=data.size)
    return hertz, data, [ohms / 10, data.max(), 10 ** np.round(np.log10(farads) + random.normal())]


def trend(p, years, numpy):
    return p[0] + p[1] * years + p[2] * years**2


def draw_trend(random):
    share = np.linspace(0, 1, 40)
    years = random.integers(1900, 1990) + random.integers(30, 100) * share
    data = np.polyval(random.normal(size=3), share) + 0.05 * random.normal(size=share.size)
    return years, data * 10 ** random.uniform(0, 6), [0.0, 0.0, 0.0]


def response(p, molar, numpy):
    return p[0] + (p[1] - p[0]) / (1 + (molar / p[2]) ** p[3])


def draw_response(random):
    half = 10 ** random.uniform(-9, -5)
    molar = np.r_[0, half * 10 ** (np.linspace(-2.5, 2.5, 23) + random.uniform(-1, 1))]
    data = response([5, 100, half, random.uniform(0.7, 2.5)], molar, np)
    data += 3 * random.normal(size=molar.size)
    return molar, data, [data.min(), data.max(), np.median(molar), 1.0]


FAMILIES = {
    "peaks in hertz": Family(peak, draw_peak),
    "decays": Family(decay, draw_decay),
    "logistic growth": Family(logistic, draw_logistic),
    "impedance": Family(impedance, draw_impedance),
    "trends in calendar years": Family(trend, draw_trend),
    "dose and response": Family(response, draw_response),
}


def sample(name, count):
    """Arrays of t, the data and the starts, each with a row for a fit."""
    random = np.random.default_rng(0)
    return tuple(
        map(np.array, zip(*(FAMILIES[name].draw(random) for _ in range(count)), strict=True))
    )
