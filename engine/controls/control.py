"""How a control is declared."""

from dataclasses import dataclass
from typing import Literal

from engine.controls.domains import Domain


@dataclass(frozen=True)
class Control:
    name: str
    kind: Literal["path", "stop"]
    domain: Domain
    default: float
    meaning: str
    classic: float | None = None
    """Its published default, where it has one."""
    plain: float | None = None
    """The value that switches it off, where it is a device beyond textbook SLP."""
    expert: bool = False
    """A constant of the method that tuning chose. It is shown and stored only where it is set."""
    retired: bool = False
    """Its device is gone. It is still accepted and stored, with a notice, and is not listed."""

    def typed(self, value: float) -> str:
        """A value as it would be typed after --set."""
        shown = self.domain.show(float(value))
        return f"{shown:.12g}" if isinstance(shown, float) else str(shown).lower()
