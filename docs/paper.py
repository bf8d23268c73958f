"""Reproduces Seiler, Packard and Gahinet, "An Introduction to Disk Margins" (2020).

    python docs/paper.py [FOLDER]

It prints each of the paper's numbers beside dmsim's, and saves its plots in FOLDER (results/paper).
The paper's hard-disk measurements are not public, and its block diagrams are not drawn.
"""

import sys
from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

import dmsim

ROOT = Path(__file__).resolve().parents[1]
FOLDER = Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "results" / "paper"
s = control.tf("s")


def compare(what: str, paper: float, found: float, remark: str = "") -> None:
    print(f"{what:44} {paper:8.4g} {found:10.5g}  {remark}")


def panels(count: int) -> list[Axes]:
    size = (5.2 * count, 4.6)
    return list(plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def save(name: str) -> None:
    plt.savefig(FOLDER / f"{name}.png", dpi=100)
    plt.close()


def disks() -> None:
    for ax, skew in zip(panels(3), (-1.0, 0.0, 0.6), strict=True):
        dmsim.plot_disk(dmsim.Disk(0.75, skew), ax)
    save("skew")
    for ax, alpha in zip(panels(3), (1.0, 2.0, 3.0), strict=True):
        dmsim.plot_disk(dmsim.Disk(alpha), ax)
    save("interior-half-plane-exterior")
    left, right = panels(2)
    dmsim.plot_disk(dmsim.Disk(0.75, 0.2), left)
    dmsim.plot_safe_region(dmsim.Disk(0.75), right)
    save("safe-gain-and-phase")


def third_order() -> None:
    loop = 25 / (s**3 + 10 * s**2 + 10 * s + 10)
    classical, margin = dmsim.classical_margins(loop), dmsim.disk_margin(loop)
    compare("Third order: upper gain limit", 3.6, classical.gain_range[1])
    compare("  classical phase margin, deg", 29.1, classical.phase_margin_deg)
    compare("  alpha", 0.46, margin.alpha)
    compare("  critical frequency, rad/s", 1.94, margin.frequency, "the paper's is beside the peak")
    compare("  lowest gain", 0.63, margin.gain_range[0])
    compare("  highest gain", 1.59, margin.gain_range[1])
    compare("  disk phase margin, deg", 25.8, margin.phase_margin_deg)
    compare("  delta, real part", 0.212, margin.delta["u[0]"].real)
    compare("  delta, imaginary part", -0.406, margin.delta["u[0]"].imag)
    factor = control.tf(margin.perturbation()["u[0]"])
    compare("  perturbation, gain at high frequency", 0.627, factor.num[0][0][0])
    compare("  perturbation, constant above", 3.226, factor.num[0][0][1])
    compare("  perturbation, constant below", 2.2024, factor.den[0][0][1], "a misprint")

    for ax, skew in zip(panels(3), (-1, 0, 1), strict=True):
        dmsim.plot_nyquist(loop, dmsim.disk_margin(loop, skew=skew), ax)
    save("exclusion-regions")
    (ax,), frequencies = panels(1), np.geomspace(0.1, 100, 2000)
    for label, system in (("nominal", loop), ("perturbed", factor * loop)):
        ax.semilogx(frequencies, -20 * np.log10(abs(1 + system(1j * frequencies))), label=label)
    ax.set(xlabel="Frequency (rad/s)", ylabel="Sensitivity (dB)")
    ax.legend()
    save("perturbed-sensitivity")


def misleading_classical_margins() -> None:
    loop = control.tf(
        [-47.252, -20.234, -135.4086, 61.6166, 804.6454, 600.0611, 59.1451, 1.888],
        [99.8696, 175.5045, 673.7378, 890.5109, 553.1742, -49.2268, 12.1448, 1],
    )
    classical = dmsim.classical_margins(loop)
    remark = f"yet alpha is {dmsim.disk_margin(loop).alpha:.3f}"
    compare("Seventh order: lower gain limit", 0.2, classical.gain_range[0])
    compare("  upper gain limit", 2.1, classical.gain_range[1])
    compare("  phase margin, deg", 45, classical.phase_margin_deg, remark)
    left, right = panels(2)
    dmsim.plot_nyquist(loop, ax=left)
    dmsim.plot_nichols(loop, ax=right)
    save("misleading-classical-margins")


def resonance() -> None:
    curve = dmsim.margin_curve(
        6.25 * (s + 3) * (s + 5) / (s * (s + 1) ** 2 * (s**2 + 0.18 * s + 100))
    )
    for ax, quantity in zip(panels(2), ("gain_margin_db", "phase_margin_deg"), strict=True):
        dmsim.plot_margin_curve(curve, ax, quantity=quantity)
    save("margins-against-frequency")


def satellite() -> None:
    plant = control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    loop = dmsim.close_loop(plant, -np.eye(2), sign=1)
    inputs, both = dmsim.disk_margin(loop, plant.input_labels), dmsim.disk_margin(loop)
    compare("Satellite: loop at a time", 2, min(m.alpha for m in dmsim.loop_margins(loop).values()))
    compare("  both inputs", 0.0997, inputs.alpha)
    compare("  both outputs", 0.0997, dmsim.disk_margin(loop, plant.output_labels).alpha)
    compare("  inputs and outputs", 0.0498, both.alpha)
    compare("  their lowest gain", 0.941, both.gain_range[0], "a misprint for 1/1.051")
    compare("  their highest gain", 1.051, both.gain_range[1])


def aircraft() -> None:
    sys.path.insert(0, str(ROOT / "models"))
    from airframe import model

    fin = dmsim.disk_margin(dmsim.linearize(dmsim.trim(model), "fin"))
    held = dmsim.trim(model, hold_aerodynamics=True)
    three = dmsim.disk_margin(dmsim.linearize(held, ["fin", "Fz", "M"]))
    compare("Aircraft, a reconstruction: at the fin", 0.774, fin.alpha)
    compare("  fin, force and moment", 0.428, three.alpha)


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    print(f"{'':44} {'paper':>8} {'dmsim':>10}")
    for example in (
        disks,
        third_order,
        misleading_classical_margins,
        resonance,
        satellite,
        aircraft,
    ):
        example()
    print(f"The figures are in {FOLDER}.")
