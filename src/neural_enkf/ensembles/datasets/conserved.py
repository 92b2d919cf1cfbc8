"""A gas's density, momentum and energy, analysed as density, velocity and pressure."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field, working_type
from neural_enkf.ensembles.datasets.members import MemberStatus
from neural_enkf.ensembles.streaming.arrays import empty_like, everywhere
from neural_enkf.errors import InputError


class ConservedGas:
    def __init__(self, fields: Sequence[Field], names: Sequence[str], gamma: float, source: str) -> None:
        parts = [field for name in names for field in fields if field.variable == name]
        known = {field.variable for field in fields}
        if unknown := [name for name in names if name not in known]:
            raise InputError(
                f"conserved: unknown variable '{unknown[0]}'; {source} has {', '.join(sorted(known))}"
            )
        if not 3 <= len(set(parts)) == len(parts) <= 5 or len({field.site for field in parts}) > 1:
            raise InputError(
                "conserved: name the density, one to three momenta and the energy, all on one grid"
            )
        self.conserved, self.gamma = parts, gamma
        density, *momenta, energy = parts
        *velocities, pressure = (empty_like(energy.values, dtype=working_type(parts)) for _ in parts[1:])
        for member in range(len(pressure)):
            rho, *moving, total = (field.values[member].astype(float) for field in parts)
            speeds = [np.divide(m, rho, out=0 * m, where=rho != 0) for m in moving]
            pressure[member] = (gamma - 1) * (total - 0.5 * rho * sum(u**2 for u in speeds))
            for velocity, own in zip(velocities, speeds, strict=True):
                velocity[member] = own

        def derived(name: str, like: Field, values: np.ndarray, units: str) -> Field:
            return Field(name, like.variable, like.site, values, like.component, units=units)

        speed = f"({momenta[0].units}) / ({density.units})" if momenta[0].units and density.units else ""
        self.primitive = [
            replace(density, name="rho", aliases=(density.name, *density.aliases)),
            *(derived(name, m, u, speed) for name, m, u in zip("uvw", momenta, velocities, strict=False)),
            derived("p", energy, pressure, energy.units),
        ]
        # A file's own pressure or velocity must still agree with the conserved fields afterwards.
        others = [field for field in fields if field not in parts]
        self.copies = {
            f: same for f in others for same in self.primitive if f.site is same.site and _alike(f, same)
        }
        for copy, same in list(self.copies.items()):
            index = [field.name for field in self.primitive].index(same.name)
            now = self.primitive[index]
            self.primitive[index] = replace(
                now, aliases=(*now.aliases, copy.name, *copy.aliases), units=now.units or copy.units
            )
        self.others = [field for field in others if field not in self.copies]

    def check(self, members: MemberStatus) -> None:
        density, pressure = self.primitive[0], self.primitive[-1]
        solid = everywhere(own == 0 for own in density.values)
        cause = f"; are the conserved variables in the right order, and is gamma {self.gamma:g}?"
        for field in (density, pressure):
            members.fail_where(field, lambda own: (own <= 0) & ~solid, "{:g}", cause)

    def fields(self, observed: Sequence[str]) -> list[Field]:
        """A momentum or an energy that is observed goes along, only to be read by its sensors."""
        seen = {text.lower() for text in observed}
        asked = [f for f in self.conserved[1:] if seen & {name.lower() for name in (f.name, *f.aliases)}]
        return [*self.primitive, *asked, *self.others]

    def restored(self, changes: Mapping[Field, np.ndarray], members: np.ndarray) -> dict[Field, np.ndarray]:
        """The file's fields, from these members' new values of `fields`. NaN means no change."""
        old = [field.values[members, :].astype(float) for field in self.primitive]
        given = [changes.get(field, before) for field, before in zip(self.primitive, old, strict=True)]
        new = [np.where(np.isnan(after), before, after) for before, after in zip(old, given, strict=True)]
        touched = np.any([after != before for before, after in zip(old, new, strict=True)], axis=0)
        values = dict(zip(self.conserved, self.conserved_from(new), strict=True))
        by_name = dict(zip((field.name for field in self.primitive), new, strict=True))
        values |= {copy: by_name[same.name] for copy, same in self.copies.items()}
        values = {field: np.where(touched, after, np.nan) for field, after in values.items()}
        return {
            field: values[field] if field in values else changes[field] for field in self.written(changes)
        }

    def conserved_from(self, primitive: Sequence[np.ndarray]) -> list[np.ndarray]:
        rho, *velocities, pressure = primitive
        energy = pressure / (self.gamma - 1) + 0.5 * rho * sum(u**2 for u in velocities)
        return [rho, *(rho * u for u in velocities), energy]

    def written(self, changed: Collection[Field]) -> list[Field]:
        """The file's fields that a change of these rewrites."""
        own = [field for field in (*self.conserved, *self.copies) if field.size]
        return [*(field for field in changed if field in self.others), *own]


def _alike(first: Field, second: Field) -> bool:
    ends, gap = [], 0.0
    for ours, theirs in zip(first.values, second.values, strict=True):
        if (both := np.isfinite(ours) & np.isfinite(theirs)).any():
            ends += [theirs[both].min(), theirs[both].max()]
            if (gap := max(gap, np.abs(ours - theirs)[both].max())) > 2e-3 * second.size:
                return False
    return bool(ends) and gap < 1e-3 * np.ptp(ends)
