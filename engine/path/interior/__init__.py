"""The interior phase, which finds a descent's start, multipliers and basis without pivoting."""

from engine.path.interior.phase import Guide
from engine.path.interior.policy import Interior

__all__ = ["Guide", "Interior"]
