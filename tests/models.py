"""Models that surrogate builders test on, with the samples that each may take.

The formulas and boxes are those of Surjanovic and Bingham's Virtual Library of Simulation
Experiments. Each takes its array module, so that it can be a NumPy function or a traced one.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

TOLERANCES = (1e-3, 1e-6, 1e-10)
UNIT, WIDE = [(-1, 1)], [(-np.pi, np.pi)]


class Model(NamedTuple):
    formula: Any
    domain: Any
    budgets: tuple  # at each of the tolerances

    def using(self, xp):
        return functools.partial(self.formula, xp)


def ishigami(xp, x, y, z):
    return xp.sin(x) * (1 + 0.1 * z**4) + 7 * xp.sin(y) ** 2


def friedman(xp, a, b, c, d, e):
    return 10 * xp.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def otl_circuit(xp, rb1, rb2, rf, rc1, rc2, beta):
    base, gain = xp.divide(12 * rb2, rb1 + rb2), beta * (rc2 + 9)
    return ((base + 0.74) * gain + 11.35 * rf + 0.74 * rf * gain / rc1) / (gain + rf)


def piston(xp, mass, area, volume, spring, pressure, ambient, filling):
    gas = pressure * volume * ambient / filling
    force = pressure * area + 19.62 * mass - spring * volume / area
    swept = area / (2 * spring) * (xp.sqrt(force**2 + 4 * spring * gas) - force)
    return 2 * np.pi * xp.sqrt(mass / (spring + area**2 * gas / swept**2))


def borehole(xp, rw, r, tu, hu, tl, hl, length, kw):
    resistance = xp.log(r / rw) * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw)
    return 2 * np.pi * tu * (hu - hl) / resistance


def wing_weight(xp, area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint):
    cos = xp.cos(sweep * np.pi / 180)
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    sizes = area**0.758 * fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * shape * sizes + area * paint


def box(lower, upper):
    return list(zip(lower, upper, strict=True))


MODELS = {
    "exp x": Model(lambda xp, x: xp.exp(x), UNIT, (150, 150, 150)),
    "exp xy": Model(lambda xp, x, y: xp.exp(x * y), UNIT * 2, (450, 800, 1600)),
    "f2": Model(
        lambda xp, x, y: (1 - x**2 - y**2) * xp.exp(x * xp.cos(y)), WIDE * 2, (800, 2200, 4800)
    ),
    "Ishigami": Model(ishigami, WIDE * 3, (350, 400, 450)),
    "1/(1 + 25r²)": Model(
        lambda xp, x, y, z: xp.divide(1, 1 + 25 * (x**2 + y**2 + z**2)),
        UNIT * 3,
        (3500, 14_000, 60_000),
    ),
    "Friedman": Model(friedman, [(0, 1)] * 5, (800, 1800, 3700)),
    "OTL circuit": Model(
        otl_circuit,
        box((50, 25, 0.5, 1.2, 0.25, 50), (150, 70, 3, 2.5, 1.2, 300)),
        (700, 2000, 6500),
    ),
    "piston": Model(
        piston,
        box((30, 0.005, 0.002, 1000, 9e4, 290, 340), (60, 0.02, 0.01, 5000, 11e4, 296, 360)),
        (6000, 70_000),
    ),
    "borehole": Model(
        borehole,
        box(
            (0.05, 100, 63070, 990, 63.1, 700, 1120, 9855),
            (0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045),
        ),
        (1200, 2500, 10_000),
    ),
    "wing weight": Model(
        wing_weight,
        box(
            (150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025),
            (200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08),
        ),
        (500, 600, 800),
    ),
}
