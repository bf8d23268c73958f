import control
import numpy as np
import pytest
from loops import random_loop

import dmsim

LOOP = control.ss(-np.eye(2), np.eye(2), np.eye(2), 0, inputs=["aileron", "rudder"])
LAG = control.tf(1, [1, 1])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: dmsim.disk_margin(control.ss(-1, [[1, 1]], 1, 0)), "not square"),
        (lambda: dmsim.disk_margin(control.tf([1, 1], 1)), "improper"),
        (lambda: dmsim.disk_margin(control.tf([-1, 1], [1, 1])), "ill-posed"),
        (lambda: dmsim.disk_margin([[-0.9, 0.3], [0.3, -0.1]]), "ill-posed"),
        (lambda: dmsim.disk_margin(control.ss(np.nan, 1, 1, 0)), "NaN"),
        (lambda: dmsim.disk_margin(control.tf(1, [1, np.inf])), "NaN"),
        (lambda: dmsim.disk_margin(control.frd([1, np.nan], [1, 2])), "NaN"),
        (lambda: dmsim.disk_margin("loop.mat"), "python-control system"),
        (lambda: dmsim.disk_margin(LOOP, "ruder"), "Did you mean 'rudder'"),
        (lambda: dmsim.disk_margin(LOOP, ["rudder", "rudder"]), "repeated"),
        (lambda: dmsim.disk_margin(LOOP, []), "No analysis point"),
        (lambda: dmsim.disk_margin(LOOP, 0), "by name"),
        (lambda: dmsim.disk_margin(LOOP, band=(10, 1)), "empty"),
        (lambda: dmsim.disk_margin(LOOP, band=5), r"\(low, high\)"),
        (lambda: dmsim.disk_margin(LOOP.sample(0.1), band=(40, 50)), "Nyquist"),
        (lambda: dmsim.disk_margin(control.frd(LAG, [1, 2]), band=(3, 4)), "no data"),
        (lambda: dmsim.disk_margin(LOOP, skew=np.nan), "skew"),
        (lambda: dmsim.disk_margin(LOOP, tol=0), "tol"),
        (lambda: dmsim.disk_margin(LOOP).perturbation(-1), "scale"),
        (lambda: dmsim.disk_margin(np.eye(65)), "limit is 64"),
        (
            lambda: dmsim.disk_margin(
                control.ss(-np.eye(2001), np.ones((2001, 1)), np.ones((1, 2001)), 0)
            ),
            "2,000",
        ),
        (lambda: dmsim.classical_margins(LOOP), "single point"),
        (lambda: dmsim.margin_curve(LOOP, frequencies=[-1]), "frequencies"),
        (lambda: dmsim.close_loop(LOOP.sample(0.1), LOOP.sample(0.2)), "sample times differ"),
        (lambda: dmsim.close_loop(LOOP, LOOP.sample(0.2)), "sample times differ"),
        (lambda: dmsim.close_loop(LOOP, LAG), "controller needs 2 inputs"),
        (lambda: dmsim.close_loop(LAG, 1, sign=0), "sign"),
        (lambda: dmsim.close_loop(control.ss(LAG, inputs="q", outputs="q"), 1), "repeated"),
        (lambda: dmsim.disk_margin(LOOP, [["rudder"]]), "flat list"),
        (lambda: dmsim.disk_margin(LOOP, skew=1e300), "skew"),
        (lambda: dmsim.disk_margin(LOOP).perturbation("a"), "scale"),
        (lambda: dmsim.margin_curve(LOOP, frequencies="a"), "frequencies"),
        (lambda: dmsim.Disk("a"), "alpha"),
        (lambda: dmsim.Disk(-1), "alpha"),
        (lambda: dmsim.Disk.covering((2, 3)), "around 1"),
    ],
)
def test_the_error_names_the_cause(call, cause):
    with pytest.raises(dmsim.InputError, match=cause):
        call()


def test_the_most_points_are_served():
    loop = random_loop(0, 12, 64)
    margin = dmsim.disk_margin(loop)
    assert 0 < margin.alpha <= margin.alpha_upper < 1.05 * margin.alpha
