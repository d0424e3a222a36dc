"""What a forecast is asked for, beside its missions."""

from dataclasses import dataclass

from ..config import Settings
from ..errors import InputError
from ..normal.probes import probe_count


@dataclass(frozen=True)
class Request:
    total: bool = False
    probes: int | None = None
    blocks: str | None = None
    draw: bool = False
    skies: bool = False  # The report's maps need them.

    def __post_init__(self) -> None:
        for name, given in (("probes", self.probes), ("blocks", self.blocks)):
            if given is not None and not self.total:
                raise InputError(f"{name} are for total errors: ask for those too, with --total")
        probe_count(self.probes)
        if self.blocks is not None and set(str(self.blocks).upper()) not in (set("SAC"), set("SACG")):
            raise InputError(
                f"blocks {self.blocks!r}: a forecast solves for SAC, or with the globals for SACG"
            )

    def solves_globals(self, settings: Settings) -> bool:
        """By default they are solved if the settings declare harmonics, or a start value for gamma."""
        if self.blocks is not None:
            return "G" in self.blocks.upper()
        return bool(settings.globals.basic_angle_harmonics) or settings.globals.gamma != 1
