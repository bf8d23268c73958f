"""One pendulum under PID control, written in ways that can and cannot be traced."""

import math

import control
import numpy as np

import dmsim


def with_numpy(angle, command):
    return np.sin(angle), np.clip(command, -20, 20)


def with_math(angle, command):
    return math.sin(angle), np.clip(command, -20, 20)


def with_if(angle, command):
    if abs(command) > 20:
        command = np.copysign(20, command)
    return np.sin(angle), command


def pendulum(parts=with_numpy, shape=lambda command: command):
    def function(x, u, p, tap):
        error = p.target - x.angle
        command = tap("command", p.kp * error + p.ki * x.integral - p.kd * x.rate)
        sine, torque = parts(x.angle, shape(command))
        weight = tap("weight", 9.81 * sine)
        return {"angle": x.rate, "rate": p.power * torque + u.gust - weight, "integral": error}

    return dmsim.Model(
        function,
        states={"angle": 0.0, "rate": 0.0, "integral": 0.0},
        inputs={"gust": 0.0},
        params={"target": 2.5, "kp": 25.0, "ki": 15.0, "kd": 7.0, "power": 1.0},
    )


def pendulum_loop(target=2.5):
    """L at the command, by hand."""
    return control.tf([7, 25, 15], [1, 0, 9.81 * math.cos(target), 0])
