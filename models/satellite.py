"""The spinning satellite of Seiler, Packard and Gahinet (2020), after Doyle (1978).

Each loop on its own tolerates any positive gain. Together they tolerate about 10%.
"""

from typing import Any

import dmsim


def closed_loop(x: Any, u: Any, p: Any, tap: Any) -> dict[str, Any]:
    """Two body rates, coupled by the spin, each fed back through a gain."""
    y1 = tap("y1", x.rate1 + p.spin * x.rate2)
    y2 = tap("y2", x.rate2 - p.spin * x.rate1)
    u1, u2 = tap("u1", -p.gain * y1), tap("u2", -p.gain * y2)
    return {"rate1": p.spin * x.rate2 + u1 + u.torque, "rate2": -p.spin * x.rate1 + u2}


model = dmsim.Model(
    closed_loop,
    states={"rate1": 0.0, "rate2": 0.0},
    inputs={"torque": 0.0},
    params={"spin": 10.0, "gain": 1.0},
    units={"spin": "rad/s", "rate1": "rad/s", "rate2": "rad/s"},
)
