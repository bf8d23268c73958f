"""JSBSim's Boeing 737 under a digital attitude hold. It needs the extra `jsbsim`.

The gains and the actuators are examples, not those of any real aircraft. Commands are shares of
full travel, as offsets from JSBSim's trim. The yaw damper is the one in JSBSim's own file.
"""

import math
from typing import Any

import dmsim

DT = 1 / 60


def attitude_hold(x: Any, u: Any, p: Any, tap: Any, y: Any) -> dict[str, Any]:
    """Pitch and bank are held where the trim left them, plus what the pilot asks for."""
    pitch_error = y.theta - y.start.theta - math.radians(u.pitch)
    bank_error = y.phi - y.start.phi - math.radians(u.bank)
    # A positive elevator pitches the nose down, and a positive aileron rolls right.
    elevator = tap(
        "elevator_cmd", p.pitch_gain * pitch_error + p.integral_gain * x.integral + p.q_gain * y.q
    )
    aileron = tap("aileron_cmd", -p.bank_gain * bank_error - p.p_gain * y.p)
    closing = 1 - math.exp(-p.actuator_bandwidth * DT)
    return {
        "integral": x.integral + DT * pitch_error,
        "elevator_position": x.elevator_position + closing * (elevator - x.elevator_position),
        "aileron_position": x.aileron_position + closing * (aileron - x.aileron_position),
        "elevator": x.elevator_position,
        "aileron": x.aileron_position,
    }


model = dmsim.from_jsbsim(
    "737",
    attitude_hold,
    dt=DT,
    outputs={
        "theta": "attitude/theta-rad",
        "phi": "attitude/phi-rad",
        "q": "velocities/q-rad_sec",
        "p": "velocities/p-rad_sec",
    },
    commands={"elevator": "fcs/elevator-cmd-norm", "aileron": "fcs/aileron-cmd-norm"},
    settings={"altitude": "ic/h-sl-ft", "speed": "ic/vc-kts", "gear": "gear/gear-cmd-norm"},
    states={"integral": 0.0, "elevator_position": 0.0, "aileron_position": 0.0},
    inputs={"pitch": 0.0, "bank": 0.0},
    params={
        "altitude": 15000.0,
        "speed": 260.0,
        "gear": 0.0,
        "pitch_gain": 8.0,
        "integral_gain": 2.0,
        "q_gain": 4.0,
        "bank_gain": 4.0,
        "p_gain": 2.0,
        "actuator_bandwidth": 20.0,
    },
    units={"pitch": "deg", "bank": "deg", "integral": "rad s", "actuator_bandwidth": "rad/s"},
)
