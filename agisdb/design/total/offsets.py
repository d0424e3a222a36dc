"""The residuals that injected effects cause, and those of a unit of each global parameter."""

from collections.abc import Iterator

import numpy as np

from ...models.ephemeris import motion_at
from ...models.sphere import dot
from ...models.units import MAS, SECOND_NS
from ...simulator.injection import Injected
from ...simulator.settings import Injection
from ...simulator.world import World
from ...solver.blocks.term_model import HARMONICS, global_effects, global_names
from ...udfs.physics.direction import OBSERVER, SCHWARZSCHILD_AU, SUN
from ...udfs.support.jit import Floats, Singles
from .effects import Calibration, Ccds
from .equations import Rows

TIME_ERROR_RAD, LARGEST_CHANGE = 6e-4, 0.05  # The first is the spin within the error of a time.
Signed = tuple[float, Injected]


class Offsets:
    """The globals come first, with gamma as their last. The effects follow.

    Those are the injected ones that the calibration does not simply take up, less those that are frozen.
    """

    def __init__(self, world: World, calibration: Calibration) -> None:
        settings = world.recipe.settings
        self._world = world
        self.global_names = global_names(settings)
        self.injected_names = [each.effect.name for each in world.effects]
        self.effects: dict[str, list[Signed]] = {}
        for each in world.effects:
            if not any(declared.takes_up(each) for declared in calibration.effects):
                self.effects.setdefault(each.effect.name, []).append((1.0, each))
        for effect in settings.calibration:
            if effect.frozen and effect.value:
                applied = Injected(Injection(**effect.model_dump()), settings, world.lines, 0)
                self.effects.setdefault(effect.name, []).append((-1.0, applied))
        waves = [
            text for each in global_effects(settings) if each.name == HARMONICS for text in each.basis_sql
        ]
        units = (Injection(name=HARMONICS, basis=(text,), value=1.0) for text in waves)
        self._harmonics = [[(1.0, Injected(unit, settings, world.lines, 0))] for unit in units]
        every = (*self._harmonics, *self.effects.values())
        self.columns = {name for own in every for _, each in own for name in each.columns}

    def __len__(self) -> int:
        return len(self.global_names) + len(self.effects)

    def of(self, ccds: Ccds, rows: Rows) -> Singles:
        """[global or effect, row], in mas."""
        harmonics, effects = (
            [_residuals(ccds, parts) for parts in group] for group in (self._harmonics, self.effects.values())
        )
        by_side = np.array([*harmonics, self._of_gamma(ccds), *effects], np.float32).swapaxes(0, 1)
        return rows.pick(*by_side)

    def idle(self, squares: Floats) -> Iterator[str]:
        """Given each offset's weighted square, a caution for an injected effect that displaces nothing."""
        for parts, square in zip(self.effects.values(), squares[len(self.global_names) :], strict=True):
            if len(parts) == 1 and parts[0][1].has_size and not square:
                yield parts[0][1].idleness.replace("the", "The", 1)

    def too_fast(self, ccds: Ccds) -> Iterator[str]:
        """A caution for an effect on the sky that varies within the errors of a forecast's times."""
        on_sky = {
            name: each for name, parts in self.effects.items() for _, each in parts if each.effect.is_on_sky
        }
        error_ns = round(TIME_ERROR_RAD / self._world.recipe.law.spin_rad_s * SECOND_NS)
        for name, each in on_sky.items():
            now, later = (each.offsets_mas(ccds.described(delay_ns)) for delay_ns in (0, error_ns))
            if np.linalg.norm(later - now) > LARGEST_CHANGE * np.linalg.norm(now):
                yield (
                    f"The effect {name!r} varies within {error_ns / SECOND_NS:.2g} s, which is as well as a "
                    "forecast knows its times. Its biases are of the right size, but not "
                    "right source by source. "
                    "For those, simulate and solve."
                )

    def _of_gamma(self, ccds: Ccds) -> Floats:
        """Half the Sun's deflection of the light, in the middle of each transit. The planets add little."""
        runs, ephemeris = ccds.runs, self._world.model.ephemeris
        if "sun" not in self._world.recipe.settings.mission.deflectors or not len(runs.owner):
            return np.zeros((2, len(runs.owner)))
        firsts = np.flatnonzero(np.diff(runs.crossing, prepend=-1))
        counts = np.diff(firsts, append=len(runs.crossing))
        times_ns, states = runs.time_ns[firsts + counts // 2], ccds.states[runs.owner[firsts]]
        from_sun = (motion_at(ephemeris, OBSERVER, times_ns) - motion_at(ephemeris, SUN, times_ns))[:, :3]
        distance_au = np.linalg.norm(from_sun, axis=1)
        size = 0.5 * SCHWARZSCHILD_AU / MAS / (distance_au * (distance_au + dot(from_sun, states[:, :3])))
        to_east = states[:, 3:6]
        east, north = (size * dot(from_sun, axis) for axis in (to_east, np.cross(states[:, :3], to_east)))
        return runs.in_field(np.repeat(east, counts), np.repeat(north, counts))


def _residuals(ccds: Ccds, parts: list[Signed]) -> Floats:
    """[along or across, run]. An effect that displaces the line leaves the opposite residual."""
    total = np.zeros((2, len(ccds.firsts)))
    for sign, each in parts:
        means = sign * ccds.means(each.offsets_mas(ccds.table))
        if each.effect.is_on_sky:
            total += ccds.runs.in_field(*means)
        else:
            total[int(each.effect.direction == "ac")] -= means
    return total
