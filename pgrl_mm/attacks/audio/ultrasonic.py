"""The inaudible trigger of Koffas et al. (2022)."""

from typing import Annotated

from pydantic import Field

from ...options import OpenShare, Positive
from .tone import Tone


class Ultrasonic(Tone):
    frequency: Positive = 21_000.0
    amplitude: OpenShare = 10 ** (-10 / 20)
    length: Annotated[float, Field(gt=0, le=1)] = 1.0
