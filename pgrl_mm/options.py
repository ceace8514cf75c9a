"""Validated, immutable settings: the base of run settings, attacks and defences."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from .errors import PgrlError, suggest

Count = Annotated[int, Field(ge=1)]
Whole = Annotated[int, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
OpenShare = Annotated[float, Field(gt=0, lt=1)]
CommaSeparated = BeforeValidator(lambda v: [part.strip() for part in v.split(",")] if isinstance(v, str) else v)
Words = Annotated[tuple[str, ...], CommaSeparated]


class Options(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], what: str = "setting") -> Self:
        """Build from a user's values, turning the first fault into a one-line message."""
        for key in values:
            if key not in cls.model_fields:
                raise PgrlError(f"Unknown {what} {key!r}. {suggest(key, cls.model_fields)}")
            # pydantic would read `epochs = true` as 1.
            if isinstance(values[key], bool) and "bool" not in str(cls.model_fields[key].annotation):
                raise PgrlError(f"The {what} {key!r} cannot be {values[key]}: it is not a switch.")
        try:
            return cls(**values)
        except ValidationError as error:
            fault = error.errors()[0]
            raise PgrlError(f"The {what} {fault['loc'][0]!r} cannot be {fault['input']!r}. {fault['msg']}.") from None
