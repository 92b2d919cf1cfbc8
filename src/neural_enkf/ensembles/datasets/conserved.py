"""An ideal gas's density, momentum and energy, analysed as density, velocity and pressure.

The *conserved* fields are rho, the momenta rho u and the total energy per volume E. The *primitive* fields
are rho, the velocities u and the pressure

    p = (gamma - 1) (E - rho |u|^2 / 2).
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field, working_type
from neural_enkf.ensembles.datasets.members import MemberStatus
from neural_enkf.ensembles.streaming.arrays import empty_like, in_all_members
from neural_enkf.errors import InputError

# A file's field is a copy of a primitive one if they differ by less than both of these.
COPY_SHARE_OF_RANGE = 1e-3  # of the primitive field's range
COPY_SHARE_OF_SIZE = 2e-3  # of its largest absolute value; this ends most comparisons at the first member


class ConservedGas:
    """The conserved fields of a file, and the primitive ones that are analysed in their place.

    Args:
        fields: All of the file's fields.
        names: The variables that hold the density, the momenta and the energy, in this order.
        gamma: The ratio of the specific heats.
        source: What error messages call the ensemble.

    Attributes:
        conserved: The file's density, its one to three momenta, and its energy.
        primitive: The fields rho, u (and v, w) and p.
        copies: For each of the file's fields that repeats a primitive one, that one's name. A file's own
            pressure or velocity must still agree with the conserved fields after the analysis.
        others: The file's fields that are neither conserved nor copies.
    """

    def __init__(self, fields: Sequence[Field], names: Sequence[str], gamma: float, source: str) -> None:
        self.gamma = gamma
        self.conserved = _conserved_fields(fields, names, source)
        primitive = _primitive_fields(self.conserved, gamma)
        remaining = [field for field in fields if field not in self.conserved]

        self.copies: dict[Field, str] = {}
        for field in remaining:
            for original in primitive:
                if field.site is original.site and _is_copy(field, original):
                    self.copies[field] = original.name
        self.primitive = [self._with_names_of_copies(field) for field in primitive]
        self.others = [field for field in remaining if field not in self.copies]

    def _with_names_of_copies(self, field: Field) -> Field:
        """Return a primitive field that has its copies' names too, and their units if it has none."""
        for copy, name in self.copies.items():
            if name == field.name:
                aliases = (*field.aliases, copy.name, *copy.aliases)
                field = replace(field, aliases=aliases, units=field.units or copy.units)
        return field

    def check(self, members: MemberStatus) -> None:
        """Fail each of the members whose density or pressure is not positive, outside the solids."""
        density = self.primitive[0]
        pressure = self.primitive[-1]
        solid = in_all_members(values == 0 for values in density.values)
        cause = f"; are the conserved variables in the right order, and is gamma {self.gamma:g}?"
        for field in (density, pressure):
            members.fail_where(field, lambda values: (values <= 0) & ~solid, "{:g}", cause)

    def fields(self, observed: Sequence[str]) -> list[Field]:
        """Return the fields to analyse, with the primitive ones first.

        Args:
            observed: The variables that the table names. A momentum or an energy among them goes along,
                only to be read by its sensors.
        """
        observed_names = {text.lower() for text in observed}
        observed_conserved = []
        for field in self.conserved[1:]:
            names = {name.lower() for name in (field.name, *field.aliases)}
            if names & observed_names:
                observed_conserved.append(field)
        return [*self.primitive, *observed_conserved, *self.others]

    def restored(self, changes: Mapping[Field, np.ndarray], members: np.ndarray) -> dict[Field, np.ndarray]:
        """Return new values (member, node) of the file's fields, from those of the analysed fields.

        Args:
            changes: The new values (member, node) of any of `fields()`. Here and in the result, NaN means
                no change.
            members: The indices of the members that those values are for.
        """
        primitive = {}
        differences = []
        for field in self.primitive:
            old = field.values[members, :].astype(float)
            given = changes.get(field, old)
            new = np.where(np.isnan(given), old, given)
            primitive[field.name] = new
            differences.append(new != old)
        is_changed = np.any(differences, axis=0)

        derived = dict(zip(self.conserved, self.conserved_from(list(primitive.values())), strict=True))
        for copy, name in self.copies.items():
            derived[copy] = primitive[name]

        restored = {}
        for field in self.written(changes):
            if field in derived:
                restored[field] = np.where(is_changed, derived[field], np.nan)
            else:
                restored[field] = changes[field]
        return restored

    def conserved_from(self, primitive: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the density, the momenta and the energy, from the density, velocities and pressure."""
        rho, *velocities, pressure = primitive
        energy = pressure / (self.gamma - 1) + _kinetic_energy(rho, velocities)
        momenta = [rho * velocity for velocity in velocities]
        return [rho, *momenta, energy]

    def written(self, changed: Collection[Field]) -> list[Field]:
        """Return the file's fields that are rewritten when these analysed fields change.

        A conserved field or a copy that is zero throughout stays so.
        """
        changed_others = [field for field in changed if field in self.others]
        derived = [field for field in (*self.conserved, *self.copies) if field.size]
        return [*changed_others, *derived]


def _kinetic_energy(rho: np.ndarray, velocities: Sequence[np.ndarray]) -> np.ndarray:
    """Return the kinetic energy per volume."""
    return 0.5 * rho * sum(velocity**2 for velocity in velocities)


def _conserved_fields(fields: Sequence[Field], names: Sequence[str], source: str) -> list[Field]:
    """Return the fields of the variables `names`, in that order. Refuse any that cannot be a gas's."""
    known = {field.variable for field in fields}
    conserved = []
    for name in names:
        if name not in known:
            raise InputError(f"conserved: unknown variable '{name}'; {source} has {', '.join(sorted(known))}")
        conserved += [field for field in fields if field.variable == name]

    momentum_count = len(conserved) - 2
    has_repeats = len(set(conserved)) < len(conserved)
    sites = {field.site for field in conserved}
    if not 1 <= momentum_count <= 3 or has_repeats or len(sites) > 1:
        raise InputError("conserved: name the density, one to three momenta and the energy, all on one grid")
    return conserved


def _primitive_fields(conserved: list[Field], gamma: float) -> list[Field]:
    """Return the fields rho, u (and v, w) and p. Each has the variable of its conserved counterpart."""
    density, *momenta, energy = conserved
    velocities, pressure = _velocities_and_pressure(conserved, gamma)
    velocity_units = ""
    if momenta[0].units and density.units:
        velocity_units = f"({momenta[0].units}) / ({density.units})"

    def derived(name: str, counterpart: Field, values: np.ndarray, units: str) -> Field:
        return Field(name, counterpart.variable, counterpart.site, values, counterpart.component, units=units)

    primitive = [replace(density, name="rho", aliases=(density.name, *density.aliases))]
    for name, momentum, velocity in zip("uvw", momenta, velocities, strict=False):
        primitive.append(derived(name, momentum, velocity, velocity_units))
    primitive.append(derived("p", energy, pressure, energy.units))
    return primitive


def _velocities_and_pressure(conserved: list[Field], gamma: float) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each velocity and the pressure as (member, node). Where there is no gas, it is at rest."""
    density, *momenta, energy = conserved
    dtype = working_type(conserved)
    velocities = [empty_like(energy.values, dtype=dtype) for _ in momenta]
    pressure = empty_like(energy.values, dtype=dtype)
    for member in range(len(pressure)):
        rho = density.values[member].astype(float)
        member_velocities = []
        for field, stored_velocity in zip(momenta, velocities, strict=True):
            momentum = field.values[member].astype(float)
            # 0 * momentum keeps a missing value missing.
            velocity = np.divide(momentum, rho, out=0 * momentum, where=rho != 0)
            stored_velocity[member] = velocity
            member_velocities.append(velocity)
        total_energy = energy.values[member].astype(float)
        pressure[member] = (gamma - 1) * (total_energy - _kinetic_energy(rho, member_velocities))
    return velocities, pressure


def _is_copy(field: Field, original: Field) -> bool:
    """Return whether a field has nearly the original's values, wherever both have one."""
    extremes = []
    largest_difference = 0.0
    for values, original_values in zip(field.values, original.values, strict=True):
        in_both = np.isfinite(values) & np.isfinite(original_values)
        if not in_both.any():
            continue
        extremes += [original_values[in_both].min(), original_values[in_both].max()]
        difference = np.abs(values - original_values)[in_both].max()
        largest_difference = max(largest_difference, difference)
        if largest_difference > COPY_SHARE_OF_SIZE * original.size:
            return False
    if not extremes:
        return False
    return largest_difference < COPY_SHARE_OF_RANGE * np.ptp(extremes)
