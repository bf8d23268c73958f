"""Seeded random loops, and independent ways to check their margins."""

import control
import numpy as np
from scipy import linalg

import dmsim


def random_loop(seed, states, points, dt=0.0, feedthrough=False, least_damping=0.02):
    """An L whose closed loop is stable, with modes spread over three decades."""
    rng = np.random.default_rng(seed)
    blocks, speeds = [], []
    while len(speeds) < states:
        speed = 10 ** rng.uniform(-1, 2)
        if states - len(speeds) > 1 and rng.random() < 0.6:
            damping = least_damping ** rng.random() * 0.9
            real, imag = -damping * speed, speed * np.sqrt(1 - damping**2)
            blocks.append([[real, imag], [-imag, real]])
            speeds += [-real] * 2
        else:
            blocks.append([[-speed]])
            speeds.append(speed)
    weights = np.sqrt(speeds)
    a = linalg.block_diag(*blocks)
    b = rng.standard_normal((states, points)) * weights[:, None]
    c = rng.standard_normal((points, states)) * weights
    if dt:
        a, b = (
            np.asarray(m) for m in control.ssdata(control.ss(a, b, c, 0 * c @ b).sample(dt))[:2]
        )
    turn = np.linalg.qr(rng.standard_normal((states, states)))[0]
    a, b, c = turn.T @ a @ turn, turn.T @ b, c @ turn
    d = feedthrough * 0.3 * rng.standard_normal((points, points))
    return control.ss(a + b @ np.linalg.solve(np.eye(points) + d, c), b, c, d, dt)


def sensitivity(loop, frequencies):
    """S at each frequency, indexed [frequency, output, input], straight from the matrices."""
    closed = control.feedback(control.ss([], [], [], np.eye(loop.ninputs), loop.dt), loop)
    s = 1j * np.asarray(frequencies)[:, None, None]
    s = np.exp(s * loop.dt) if loop.dt else s
    return (
        closed.C @ np.linalg.solve(s * np.eye(closed.nstates) - closed.A, closed.B[None]) + closed.D
    )


def sweep_frequencies(loop, count):
    """A grid that also crosses each closed-loop resonance."""
    poles = control.feedback(loop, np.eye(loop.ninputs)).poles().astype(complex)
    poles = np.log(poles[poles != 0]) / loop.dt if loop.dt else poles
    top = np.pi / loop.dt if loop.dt else 1e3 * np.abs(poles).max()
    across = np.abs(poles.imag)[:, None] + poles.real[:, None] * np.linspace(-2, 2, count // 10)
    grid = np.r_[0, np.geomspace(1e-3 * np.abs(poles).min(), top, count), across.ravel()]
    return np.unique(grid[(grid >= 0) & (grid <= top)])


def perturbed_poles(loop, factors):
    """The closed-loop poles, in s, with these systems at the inputs of L."""
    closed = control.feedback(loop * control.append(*factors), np.eye(loop.ninputs))
    poles = closed.poles().astype(complex)
    return np.log(poles[poles != 0]) / loop.dt if loop.dt else poles


def as_model(loop, shape=lambda signal: signal):
    """A strictly proper L as a model, with `shape` applied after each tap."""
    loop = control.ss(loop)
    names = [f"x{k}" for k in range(loop.nstates)]

    def function(x, u, p, tap):
        state = np.array([x[name] for name in names])
        fed = [
            shape(tap(name, -row @ state))
            for name, row in zip(loop.input_labels, loop.C, strict=True)
        ]
        return dict(zip(names, loop.A @ state + loop.B @ (np.array(fed) + u.push), strict=True))

    sampled = names if loop.dt else ()
    return dmsim.Model(
        function, dict.fromkeys(names, 0.0), {"push": 0.0}, dt=loop.dt, sampled=sampled
    )


def stiff_lqg(seed):
    """A plant with actuators, a cheap-control LQG law, and the closed loop's poles.

    The poles come from the separation principle, and so not from the stiff closed-loop matrix.
    """
    rng = np.random.default_rng(seed)
    n, m = rng.integers(3, 7), rng.integers(2, 4)
    airframe = rng.standard_normal((n, n)) * 10.0 ** rng.integers(-3, 1, (n, 1))
    bandwidth = 10.0 ** rng.integers(1, 4) * np.eye(m)
    a = np.block([[airframe, rng.standard_normal((n, m))], [np.zeros((m, n)), -bandwidth]])
    b = np.vstack([np.zeros((n, m)), bandwidth])
    c = rng.standard_normal((m, n + m))
    c[:, n:] *= rng.integers(2)
    effort, noise = 10.0 ** -rng.uniform(2, 13), 10.0 ** rng.uniform(0, 4)
    floor = 1e-6 * np.eye(n + m)
    gain = b.T @ linalg.solve_continuous_are(a, b, c.T @ c + floor, effort * np.eye(m)) / effort
    observer = (
        linalg.solve_continuous_are(a.T, c.T, b @ b.T + floor, noise * np.eye(m)) @ c.T / noise
    )
    poles = np.r_[linalg.eigvals(a - b @ gain), linalg.eigvals(a - observer @ c)]
    law = control.ss(a - b @ gain - observer @ c, observer, gain, 0)
    return control.ss(a, b, c, 0), law, poles


def pitch_rate(seed, actuator=0.0):
    """An aircraft from elevator to pitch rate, which has a zero at the origin."""
    k = 1 + 0.1 * np.random.default_rng(seed).standard_normal(6)
    a = [
        [-0.02 * k[0], 5 * k[1], 0, -9.81],
        [-0.001 * k[2], -1.2 * k[3], 1, 0],
        [0, -4 * k[4], -1.5 * k[5], 0],
        [0, 0, 1, 0],
    ]
    plant = control.ss(a, [[0], [0.1], [8], [0]], [[0, 0, 1, 0]], 0)
    return plant * control.ss(-actuator, actuator, 1, 0) if actuator else plant


def lqg(seed, dt=0.0):
    """A small plant that is often unstable or has an integrator, and a law that stabilizes it."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 7), rng.integers(1, 4)
    a = rng.standard_normal((n, n))
    a[:, : seed % 3 == 0] = 0.0
    plant = control.ss(a, rng.standard_normal((n, m)), rng.standard_normal((m, n)), 0)
    plant, design = (plant.sample(dt), control.dlqr) if dt else (plant, control.lqr)
    a, b, c = plant.A, plant.B, plant.C
    gain, observer = (
        design(a, b, np.eye(n), np.eye(m))[0],
        design(a.T, c.T, np.eye(n), np.eye(m))[0].T,
    )
    return plant, control.ss(a - b @ gain - observer @ c, observer, gain, 0, dt)
