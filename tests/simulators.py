"""Real libraries as f, for the tests and the benchmarks."""

import diffrax
import jax.numpy as jnp
from CoolProp.CoolProp import PropsSI

# In kelvin and pascal.
CO2_STATES = [(350.0, 500.0), (0.1e6, 10e6)]
RATES = [(0.8, 1.2)] * 4


def co2_density(temperature, pressure):
    return PropsSI("D", "T", temperature, "P", pressure, "CO2")


def lotka_volterra(birth, predation, death, growth):
    """Prey and predators at 30 times."""

    def field(t, u, _):
        return jnp.stack([u[0] * (birth - predation * u[1]), u[1] * (growth * u[0] - death)])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        5.0,
        None,
        jnp.array([1.0, 0.5]),
        saveat=diffrax.SaveAt(ts=jnp.linspace(0.0, 5.0, 30)),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
    ).ys
