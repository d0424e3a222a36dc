"""When robust weights are renewed: in each evaluating pass until they have settled, and then no more."""

from dataclasses import dataclass

# In standard errors of the parallax. A simple iteration moves only part of the way, so it must move less.
SETTLED_UPDATE = {"si": 2e-4, "asi": 2e-4, "cg": 2e-3, "hybrid": 2e-3, "two-level": 2e-3}
UNSETTLED_UPDATE = 0.02
SETTLED_NOISE = 0.01
MAX_RENEWALS = {"si": 200, "asi": 200, "cg": 12, "hybrid": 14, "two-level": 14}
# From this many on, the few weights that still change are not waited for, if they barely move the sources.
PATIENT_RENEWALS = MAX_RENEWALS | {"two-level": 10}


@dataclass
class Weights:
    frozen: bool
    renewals: int = 0
    last_move: float = 0.0  # The parallax updates of the last renewal, in their errors.

    @property
    def are_unsettled(self) -> bool:
        """Whether they were frozen, at the limit of renewals, while they still mattered."""
        return self.frozen and self.last_move >= UNSETTLED_UPDATE

    def note_pass(self, move: float, noise_change: float, scheme: str) -> None:
        """Count an evaluating pass, and freeze the weights if it barely moved the sources and the noise."""
        if self.frozen:
            return
        self.renewals += 1
        self.last_move = move
        settled = self.last_move < SETTLED_UPDATE[scheme] and noise_change < SETTLED_NOISE
        settled |= self.renewals >= PATIENT_RENEWALS[scheme] and self.last_move < UNSETTLED_UPDATE / 2
        self.frozen = (settled and self.renewals > 1) or self.renewals >= MAX_RENEWALS[scheme]

    def caution(self) -> str | None:
        if not self.are_unsettled:
            return None
        return (
            f"The robust weights had not settled when they were frozen, after {self.renewals} renewals: the "
            f"last still moved the parallaxes by {self.last_move:.2g} of their errors. Another solve goes on "
            "renewing them. If they never settle, look for what the model lacks, such as attitude events."
        )
