import dmsim


def closed_loop(x, u, p, tap):
    return {"angle": x.angle + tap("command", -p.gain * tap("sensor", x.angle)) + p.bias}


model = dmsim.Model(
    closed_loop,
    states={"angle": 0.0},
    params={"gain": 3.0, "bias": 0.0},
    trim=dmsim.Trim(bounds={"angle": (-1, 1)}),
    units={"gain": "1/s", "angle": "rad"},
)
