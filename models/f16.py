"""The F-16 of Stevens, Lewis and Johnson in level flight, closed by a three-axis control law.

The airframe is that of "Aircraft Control and Simulation" (3rd ed., 2015), with the book's rounded
inertia constants. The control law is an example, not the aircraft's own.
Units are ft, slug, lbf and s. Angles are in rad, except the surfaces and sensors, in deg.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

import dmsim

DATA = json.loads(Path(__file__).with_name("f16_tables.json").read_text())
T = {
    name: dmsim.Table([DATA["breakpoints"][axis] for axis in table["axes"]], table["values"])
    for name, table in DATA["tables"].items()
}
AREA, SPAN, CHORD, XCG_REFERENCE = 300.0, 30.0, 11.32, 0.35
GRAVITY, PER_MASS, ENGINE_MOMENTUM = 32.17, 1.57e-3, 160.0
DEG = 180 / np.pi


def air(x: Any) -> tuple[Any, Any]:
    """Mach number and dynamic pressure."""
    lapse = 1 - 0.703e-5 * x.h
    temperature = np.where(x.h < 35_000, 519 * lapse, 390.0)
    return x.V / np.sqrt(1.4 * 1716.3 * temperature), 0.5 * 2.377e-3 * lapse**4.14 * x.V**2


def engine(x: Any, throttle: Any, mach: Any) -> tuple[Any, Any]:
    """Thrust, and the rate of change of power. The afterburner lights at 50% power."""
    asked = np.where(throttle <= 0.77, 64.94 * throttle, 217.38 * throttle - 117.38)
    lit = x.power >= 50
    target = np.where(lit, np.where(asked >= 50, asked, 40.0), np.where(asked >= 50, 60.0, asked))
    quickness = np.where(lit, 5.0, np.clip(1.9 - 0.036 * (target - x.power), 0.1, 1.0))
    idle, military, full = (T[name](mach, x.h) for name in ("T_idle", "T_mil", "T_max"))
    thrust = military + np.where(lit, full - military, military - idle) * (x.power - 50) / 50
    return thrust, quickness * (target - x.power)


def aerodynamics(x: Any, elevator: Any, aileron: Any, rudder: Any, xcg: Any) -> tuple[Any, ...]:
    """The body-axis coefficients of force (X, Y, Z) and of moment (roll, pitch, yaw)."""
    a, b = x.alpha * DEG, x.beta * DEG
    p, q, r = x.p * SPAN / (2 * x.V), x.q * CHORD / (2 * x.V), x.r * SPAN / (2 * x.V)
    da, dr, arm = aileron / 20, rudder / 30, XCG_REFERENCE - xcg
    cx = T["CX"](elevator, a) + q * T["CXq"](a)
    cy = -0.02 * b + 0.021 * da + 0.086 * dr + r * T["CYr"](a) + p * T["CYp"](a)
    cz = T["CZ"](a) * (1 - (b / 57.3) ** 2) - 0.19 * elevator / 25 + q * T["CZq"](a)
    cl, cn = (
        np.sign(b) * T[c](abs(b), a)
        + da * T[c + "_da"](b, a)
        + dr * T[c + "_dr"](b, a)
        + r * T[c + "r"](a)
        + p * T[c + "p"](a)
        for c in ("Cl", "Cn")
    )
    cm = T["Cm"](elevator, a) + q * T["Cmq"](a) + cz * arm
    return cx, cy, cz, cl, cm, cn - cy * arm * CHORD / SPAN


def airframe(x: Any, throttle: Any, surfaces: Any, par: Any, tap: Any) -> dict[str, Any]:
    """The derivatives of the book's 13 states, for the elevator, aileron and rudder angles."""
    mach, pressure = air(x)
    thrust, power_rate = engine(x, throttle, mach)
    elevator, aileron, rudder = surfaces
    cx, cy, cz, cl, cm, cn = aerodynamics(x, elevator, aileron, rudder, par.xcg)
    force, per_mass = pressure * AREA, PER_MASS / par.mass_scale
    roll = tap("roll_moment", force * SPAN * cl * par.roll_moment_scale)
    pitch = tap("pitch_moment", force * CHORD * cm * par.pitch_moment_scale)
    yaw = tap("yaw_moment", force * SPAN * cn * par.yaw_moment_scale)

    p, q, r = x.p, x.q, x.r
    sin_phi, cos_phi, sin_psi, cos_psi = np.sin(x.phi), np.cos(x.phi), np.sin(x.psi), np.cos(x.psi)
    sin_theta, cos_theta, cos_beta = np.sin(x.theta), np.cos(x.theta), np.cos(x.beta)
    u, v, w = (
        x.V * np.cos(x.alpha) * cos_beta,
        x.V * np.sin(x.beta),
        x.V * np.sin(x.alpha) * cos_beta,
    )
    du = r * v - q * w - GRAVITY * sin_theta + (force * cx + thrust) * per_mass
    dv = p * w - r * u + GRAVITY * cos_theta * sin_phi + force * cy * per_mass
    dw = q * u - p * v + GRAVITY * cos_theta * cos_phi + force * cz * per_mass
    acceleration = (u * du + v * dv + w * dw) / x.V
    turn = q * sin_phi + r * cos_phi
    right, down = v * cos_phi - w * sin_phi, v * sin_phi + w * cos_phi
    ahead = u * cos_theta + down * sin_theta
    spin = ENGINE_MOMENTUM
    return {
        "V": acceleration,
        "alpha": (u * dw - w * du) / (u**2 + w**2),
        "beta": (x.V * dv - v * acceleration) * cos_beta / (u**2 + w**2),
        "phi": p + turn * sin_theta / cos_theta,
        "theta": q * cos_phi - r * sin_phi,
        "psi": turn / cos_theta,
        "p": (-0.770 * r + 0.02755 * p + 1.642e-6 * spin) * q + 1.055e-4 * roll + 1.642e-6 * yaw,
        "q": (0.9604 * p - 1.792e-5 * spin) * r + 1.759e-2 * (r**2 - p**2) + 1.792e-5 * pitch,
        "r": (-0.7336 * p - 0.02755 * r + 1.587e-5 * spin) * q + 1.642e-6 * roll + 1.587e-5 * yaw,
        "north": ahead * cos_psi - right * sin_psi,
        "east": ahead * sin_psi + right * cos_psi,
        "h": u * sin_theta - down * cos_theta,
        "power": power_rate,
    }


def closed_loop(x: Any, u: Any, par: Any, tap: Any) -> dict[str, Any]:
    """Pitch-rate command, and roll and yaw dampers, with gains that fall as pressure rises."""
    alpha = tap("alpha_sensor", x.alpha * DEG)
    p, q, r = tap("p_sensor", x.p * DEG), tap("q_sensor", x.q * DEG), tap("r_sensor", x.r * DEG)
    schedule = np.clip(300 / air(x)[1], 0.25, 3.0)
    pitch_error = schedule * par.k_q * (q - u.pitch_stick)
    # The integrator holds the elevator's trim, so the schedule acts on its input.
    elevator = tap("elevator_cmd", par.k_alpha * x.alpha_filter + pitch_error + x.pitch_integral)
    aileron = tap("aileron_cmd", schedule * par.k_p * (p - u.roll_stick))
    rudder = tap("rudder_cmd", schedule * par.k_r * (r - x.yaw_washout) - u.pedal)

    def surface(position: Any, command: Any, rate: Any, travel: float) -> Any:
        limits = (-travel, travel)
        return dmsim.actuator(position, command, par.bandwidth, rate_limit=rate, limits=limits)

    return airframe(x, u.throttle, (x.elevator, x.aileron, x.rudder), par, tap) | {
        "elevator": surface(x.elevator, elevator, par.elevator_rate_limit, 25.0),
        "aileron": surface(x.aileron, aileron, 80.0, 21.5),
        "rudder": surface(x.rudder, rudder, 120.0, 30.0),
        "alpha_filter": 10 * (alpha - x.alpha_filter),
        "pitch_integral": par.k_i * pitch_error,
        "yaw_washout": r - x.yaw_washout,
    }


AIRFRAME_STATES = {"V": 500.0, "alpha": 0.05, "beta": 0.0, "phi": 0.0, "theta": 0.05, "psi": 0.0}
AIRFRAME_STATES |= {
    "p": 0.0,
    "q": 0.0,
    "r": 0.0,
    "north": 0.0,
    "east": 0.0,
    "h": 0.0,
    "power": 20.0,
}
AIRFRAME_PARAMS = {"speed": 502.0, "altitude": 0.0, "xcg": 0.35, "mass_scale": 1.0}
AIRFRAME_PARAMS |= {"roll_moment_scale": 1.0, "pitch_moment_scale": 1.0, "yaw_moment_scale": 1.0}
UNITS = {
    "ft/s": "speed V",
    "ft": "altitude h north east",
    "chord": "xcg",
    "%": "power",
    "rad": "alpha beta phi theta psi",
    "rad/s": "p q r bandwidth",
    "deg": "elevator aileron rudder elevator_cmd aileron_cmd rudder_cmd pedal"
    " alpha_sensor alpha_filter pitch_integral",
    "deg/s": "p_sensor q_sensor r_sensor yaw_washout pitch_stick roll_stick elevator_rate_limit",
    "ft lbf": "roll_moment pitch_moment yaw_moment",
}

model = dmsim.Model(
    closed_loop,
    states=AIRFRAME_STATES
    | {"elevator": -1.0, "aileron": 0.0, "rudder": 0.0}
    | {"alpha_filter": 3.0, "pitch_integral": -1.2, "yaw_washout": 0.0},
    inputs={"throttle": 0.3, "pitch_stick": 0.0, "roll_stick": 0.0, "pedal": 0.0},
    params=AIRFRAME_PARAMS
    | {"k_q": 0.5, "k_i": 3.0, "k_alpha": 0.08, "k_p": 0.15, "k_r": 0.8}
    | {"bandwidth": 20.2, "elevator_rate_limit": 60.0},
    trim=dmsim.Trim(
        fix={"V": "speed", "h": "altitude", "phi": 0, "psi": 0, "north": 0, "east": 0},
        free=["throttle"],
        drift=["north", "east"],
        bounds={"throttle": (0, 1), "elevator": (-25, 25), "alpha": (-10 / DEG, 45 / DEG)},
    ),
    units={name: unit for unit, names in UNITS.items() for name in names.split()},
)
