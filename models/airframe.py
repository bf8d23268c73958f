"""The aircraft of Seiler, Packard and Gahinet (2020): an airframe with a sampled autopilot.

This is a reconstruction. The airframe's data are published, in MathWorks' `aero_guidance` example.
The autopilot's two gains and its filter's zero and pole are not: they were fitted to five
classical-margin figures that MathWorks prints for the model. No disk margin entered that fit.
Units are SI, with angles in rad.
"""

from typing import Any

import numpy as np

import dmsim

MASS, INERTIA, AREA, LENGTH = 204.02266, 247.43664, 0.04087733, 0.22859999
THRUST, GRAVITY = 10_000.0, 9.81
DENSITY, SPEED_OF_SOUND = 0.9047754, 328.86344  # At 10,000 ft.
DT = 0.01

# The source tabulates these polynomials at whole degrees, which sets their slope at zero.
A, MACH = np.arange(-20.0, 21.0)[:, None], np.array([2.0, 4.0])
AXES = [A[:, 0], MACH]
CZ = dmsim.Table(AXES, 0.000103 * A**3 - 0.00945 * A * abs(A) - 0.1696 * (2 - MACH / 3) * A)
CM = dmsim.Table(AXES, 0.000215 * A**3 - 0.0195 * A * abs(A) - 0.051 * (7 - 8 * MACH / 3) * A)


def closed_loop(x: Any, u: Any, p: Any, tap: Any) -> dict[str, Any]:
    """An acceleration loop around a pitch-rate loop, each with a forward-Euler integrator."""
    fin = np.degrees(tap("fin", x.fin_integral))
    speed = tap("airspeed", np.hypot(x.u, x.w))
    incidence = tap("incidence", np.degrees(np.arctan(x.w / x.u)))
    mach, force = speed / SPEED_OF_SOUND, 0.5 * DENSITY * speed**2 * AREA
    cz = CZ(incidence, mach) - 0.034 * fin
    cm = CM(incidence, mach) - 0.206 * fin - 1.719 * x.q
    # The paper's three-point margin matches when the whole force and moment are sampled and held.
    normal = tap("Fz", force * cz, hold=p.hold_aerodynamics)
    moment = tap("M", force * LENGTH * cm, hold=p.hold_aerodynamics)

    error = u.az_command - tap("az_sensor", normal / MASS)
    lead = (error + (p.lead_pole - p.lead_zero) * x.lead) / (1 - p.lead_zero)
    return {
        "u": (THRUST - 0.3 * force) / MASS - x.q * x.w - GRAVITY * np.sin(x.theta),
        "w": normal / MASS + x.q * x.u + GRAVITY * np.cos(x.theta),
        "q": moment / INERTIA,
        "theta": x.q,
        "lead": p.lead_pole * x.lead + error,
        "rate_command": x.rate_command + DT * p.k_a * lead,
        "fin_integral": x.fin_integral + DT * p.k_q * (x.rate_command + tap("q_sensor", x.q)),
    }


# The trim is a steady pull-up, in which speed and attitude drift.
model = dmsim.Model(
    closed_loop,
    states={"u": 984.0, "w": 0.0, "q": 0.0, "theta": 0.0}
    | {"lead": 0.0, "rate_command": 0.0, "fin_integral": 0.0},
    inputs={"az_command": 0.0},
    params={"speed": 984.0, "incidence_deg": 0.0, "hold_aerodynamics": False}
    | {"k_q": 0.83187, "k_a": 7.5712e-4, "lead_zero": 0.991407, "lead_pole": 0.56585},
    trim=dmsim.Trim(
        fix={"airspeed": "speed", "incidence": "incidence_deg", "theta": 0.0},
        free=["az_command"],
        drift=["u", "theta"],
    ),
    dt=DT,
    sampled=["lead", "rate_command", "fin_integral"],
    units={"speed": "m/s", "airspeed": "m/s", "u": "m/s", "w": "m/s", "Fz": "N", "M": "N m"}
    | {"incidence_deg": "deg", "incidence": "deg", "fin": "rad", "theta": "rad"}
    | {"q": "rad/s", "q_sensor": "rad/s", "az_sensor": "m/s²", "az_command": "m/s²"},
)
