"""The manual's first figure, from simulated shots:  python -m experiments.concepts FILE"""

import sys
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import qhl

EXPERIMENT = qhl.Experiment(
    1, {"X0": 1.0}, planted={"X0": "0.3*exp(-((t - 2.5)/0.6)**2)"}, duration=6, steps=30,
    gamma=1.0, backend="model", probes=["Z0+", "Z0-", "Y0+", "Y0-"],
)  # fmt: skip


def draw_circuit(axes: Axes) -> None:
    def box(x: float, y: float, text: str, color: str) -> None:
        axes.text(x, y, text, ha="center", va="center", bbox={"fc": color, "ec": "0.3", "pad": 5})

    for y, name, end in ((1, "qubit", 12), (0, "ancilla |0⟩", 9.7)):
        axes.plot([0, end], [y, y], "0.3", lw=1)
        axes.text(-0.1, y, name, ha="right", va="center")
    box(0.6, 1, "probe", "#eeeeee")
    for start in (1.5, 5.7):
        box(start + 0.6, 1, "exp(−iH·dt)", "#d5e5f5")
        box(start + 0.6, 0, "ry(π/2 − θ)", "#fbe3d5")
        axes.plot([start + 1.65] * 2, [0, 1], "k-", start + 1.65, 1, "ko")
        axes.plot(start + 1.65, 0, "wo", start + 1.65, 0, "k+", markersize=13, markeredgecolor="k")
        box(start + 2.5, 0, "read x", "#fbe3d5")
        box(start + 3.4, 0, "reset", "#fbe3d5")
        axes.text(start + 1.8, 1.55, f"step {1 + (start > 2)}", ha="center", color="0.4")
    axes.text(10.4, 1, " … ", ha="center", va="center", backgroundcolor="white")
    box(11.7, 1, "read", "#eeeeee")
    axes.set(xlim=(-1.3, 12.3), ylim=(-0.5, 1.9))
    axes.set_axis_off()


def draw_shot(axes: Axes) -> None:
    made, state, z = EXPERIMENT, np.array([1, 0j]), []
    outcomes = 1 - 2.0 * qhl.simulate(made, shots=1, seed=3).bits(0)[0, :-1, 0]
    sine = np.sqrt(1 - np.exp(-2 * made.gamma * made.dt))
    for x, angle in zip(outcomes, made.applied(["X0"], made.midpoints)[0] * made.dt, strict=False):
        state = np.cos(angle) * state - 1j * np.sin(angle) * state[::-1]
        state *= np.sqrt(1 + x * sine * np.array([1, -1]))
        state /= np.linalg.norm(state)
        z.append(np.abs(state) ** 2 @ [1, -1])
    axes.plot(made.record_times[:-1], outcomes, "o", color="#c8402a", label="outcomes x")
    axes.plot(made.record_times[:-1], z, color="#1f6fb2", label="⟨Z⟩ given those")
    axes.set(title="One shot", xlabel="time", ylim=(-1.2, 1.7), yticks=[-1, 0, 1])


def draw_bands(axes: Axes) -> None:
    for shots, color in ((250, "#c9dcec"), (25_000, "#1f6fb2")):
        result = qhl.run(replace(EXPERIMENT, shots=shots))
        low, high = (result.values[0] + side * result.stderr[0] for side in (-1.96, 1.96))
        axes.fill_between(result.times, low, high, color=color, label=f"{4 * shots:,} shots")
    truth = EXPERIMENT.applied(["X0"], result.times)[0]
    axes.plot(result.times, truth, "k--", lw=1, label="truth")
    axes.set(title="The 95% band of X0 (simulated)", xlabel="time", ylim=(0.8, 1.55))


if __name__ == "__main__":
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    panels = figure.subplot_mosaic("aa;bc", height_ratios=[1, 2])
    for draw, name in zip((draw_circuit, draw_shot, draw_bands), "abc", strict=True):
        draw(panels[name])
    for name in "bc":
        panels[name].spines[["top", "right"]].set_visible(False)
        panels[name].legend(ncols=3, frameon=False, loc="upper center")
    figure.savefig(sys.argv[1], dpi=100, metadata={"Software": None})
