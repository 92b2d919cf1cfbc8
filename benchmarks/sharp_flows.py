"""Single analyses of sharp fronts: a forecast, its observations and the truth. The tests use them too."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

Fields = dict[str, np.ndarray]


class Twin(NamedTuple):
    forecast: xr.Dataset
    observations: pd.DataFrame
    truth: xr.Dataset

    def scores(self, analysis: xr.Dataset, name: str = "p") -> dict[str, float]:
        """The peak and the lowest value are those of the median member, over the truth's."""
        members, truth = analysis[name], self.truth[name]
        before, after = (
            float(np.sqrt(((own.mean("member") - truth) ** 2).mean()))
            for own in (self.forecast[name], members)
        )
        return {
            "kept": after / before,
            "trust": after / float(np.sqrt(members.var("member", ddof=1).mean())),
            "peak": float(members.max(truth.dims).median() / truth.max()),
            "lowest": float(members.min(truth.dims).median() / truth.min()),
        }


def _centres(cells: int) -> np.ndarray:
    return (np.arange(cells) + 0.5) / cells


def _on_grid(states: list[Fields], sensors: int, noise: float, random: np.random.Generator) -> Twin:
    """The first of the states is the truth."""
    shape = states[0]["p"].shape
    axes = {axis: _centres(cells) for axis, cells in zip("xyz", shape, strict=False)}
    everyone = xr.Dataset({name: (["member", *axes], [s[name] for s in states]) for name in states[0]}, axes)
    table = pd.DataFrame(product(_centres(sensors), repeat=len(axes)), columns=list(axes))
    clean = everyone.p[0].interp({axis: ("sensor", table[axis].to_numpy()) for axis in axes}).values
    table = table.assign(variable="p", value=random.normal(clean, noise * clean), sigma=noise * clean)
    return Twin(everyone.isel(member=slice(1, None)), table, everyone.isel(member=0))


def _blasts(per_axis: int, axes: int, random: np.random.Generator) -> Callable[..., np.ndarray]:
    apart = 1 / per_axis
    centres = random.normal(list(product(_centres(per_axis), repeat=axes)), 0.04 * apart)
    radii, strengths = random.normal([[0.28 * apart], [3]], [[0.025 * apart], [0.3]], (2, len(centres)))

    def pressure(*places: np.ndarray) -> np.ndarray:
        total = np.float32(1)
        for centre, radius, strength in zip(centres, radii, strengths, strict=True):
            depth = (
                np.sqrt(sum((at - middle) ** 2 for at, middle in zip(places, centre, strict=True))) - radius
            )
            total = total + (strength * np.exp(depth / (0.12 * apart)) * (depth < 0)).astype(np.float32)
        return total

    return pressure


def waves(cells: int, per_axis: int, seed: int, axes: int = 2, members: int = 40) -> Twin:
    """Blast waves with a jump of one cell, each of uncertain centre, radius and strength."""
    random, places = np.random.default_rng(seed), np.ix_(*[_centres(cells)] * axes)
    states = [{"p": _blasts(per_axis, axes, random)(*places)} for _ in range(members + 1)]
    return _on_grid(states, {2: 18, 3: 7}[axes], 0.03, random)


def scattered_waves(points: int, per_axis: int, seed: int, members: int = 40) -> Twin:
    random = np.random.default_rng(seed)
    flows, (x, y) = [_blasts(per_axis, 2, random) for _ in range(members + 1)], random.random((2, points))
    everyone = xr.Dataset({"p": (["member", "node"], [flow(x, y) for flow in flows])})
    everyone = everyone.assign_coords(x=("node", x), y=("node", y))
    table = pd.DataFrame(product(_centres(18), repeat=2), columns=["x", "y"])
    clean = flows[0](table.x.to_numpy(), table.y.to_numpy())
    table = table.assign(variable="p", value=random.normal(clean, 0.03 * clean), sigma=0.03 * clean)
    return Twin(everyone.isel(member=slice(1, None)), table, everyone.isel(member=0))


def _gas(start: np.ndarray, end: float) -> Fields:
    """Rusanov's scheme with minmod slopes, from rho, the velocities and p. It shares no code with ours."""
    axes, cells, time = start.ndim - 1, start.shape[1], 0.0

    def conserved(w: np.ndarray) -> np.ndarray:
        return np.array([w[0], *(w[0] * w[1:-1]), w[-1] / 0.4 + w[0] * np.sum(w[1:-1] ** 2, axis=0) / 2])

    def primitive(q: np.ndarray) -> np.ndarray:
        return np.array([q[0], *(q[1:-1] / q[0]), 0.4 * (q[-1] - np.sum(q[1:-1] ** 2, axis=0) / q[0] / 2)])

    def outflow(w: np.ndarray, axis: int) -> np.ndarray:
        w = w.swapaxes(1, axis)[:, np.arange(-2, cells + 2).clip(0, cells - 1)]
        steps = np.diff(w, axis=1)
        slopes = steps[:, 1:].clip(np.minimum(steps[:, :-1], 0), np.maximum(steps[:, :-1], 0)) / 2
        sides, total = ((w[:, 1:-1] + slopes)[:, :-1], (w[:, 1:-1] - slopes)[:, 1:]), 0
        speed = np.maximum(*(np.abs(side[axis]) + np.sqrt(1.4 * side[-1] / side[0]) for side in sides))
        for sign, side in zip((1, -1), sides, strict=True):
            total = total + conserved(side) * (side[axis] + sign * speed) / 2
            total[axis] += side[-1] / 2
            total[-1] += side[-1] * side[axis] / 2
        return cells * np.diff(total, axis=1).swapaxes(1, axis)

    state = start
    while time < end:
        step = min(
            end - time, 0.35 / cells / np.max(np.abs(state[1:-1]) + np.sqrt(1.4 * state[-1] / state[0]))
        )
        change = sum(outflow(state, axis) for axis in range(1, 1 + axes))
        state, time = primitive(conserved(state) - step * change), time + step
    return dict(zip(["rho", *"uv"[:axes], "p"], state, strict=True))


def quadrants(seed: int, cells: int = 64, sensors: int = 16, members: int = 30) -> Twin:
    """Four shocks that meet (configuration 3 of Lax and Liu), with an uncertain corner and strength."""
    random, states = np.random.default_rng(seed), []
    for x, y, strength in random.normal([0.7, 0.7, 1], [0.04, 0.04, 0.04], (members + 1, 3)):
        east, north = (((_centres(cells) - at) * cells + 0.5).clip(0, 1) for at in (x, y))
        table = [
            [[0.138, 1.206, 1.206, 0.029], [0.5323, 1.206, 0, 0.3]],
            [[0.5323, 0, 1.206, 0.3], [1.5, 0, 0, 1.5 * strength]],
        ]
        start = np.einsum("ijv,ix,jy->vxy", table, [1 - east, east], [1 - north, north])
        states.append(_gas(start, 0.3))
    return _on_grid(states, sensors, 0.02, random)


def ripples(seed: int, cells: int = 400, members: int = 40) -> Twin:
    """Shu and Osher's shock, with an uncertain place, strength and phase, seen by a dozen pressures."""
    random, x, states = np.random.default_rng(seed), _centres(cells), []
    for place, strength, phase in random.normal([0.17, 1, 0], [0.04, 0.05, 0.7], (members + 1, 3)):
        ahead = np.array([1 + 0.2 * np.sin(50 * x + phase), 0 * x, 1 + 0 * x])
        states.append(_gas(np.where(x < place, [[3.857], [2.629], [10.333 * strength]], ahead), 0.15))
    return _on_grid(states, 12, 0.03, random)
