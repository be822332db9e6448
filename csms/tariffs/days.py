"""The flags that limit a list to a range of days."""

from typing import Self

from pydantic import Field, model_validator

from csms.common.errors import BadValue
from csms.operations.declare import Input
from csms.tariffs.moments import Day


class Days(Input):
    """Limits a list to a range of days."""

    first: Day | None = Field(
        None,
        alias="from",
        description="The first day to include. A charging session counts on the day that it ends at its site.",
    )
    last: Day | None = Field(None, alias="to", description="The last day to include.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.first and self.last and self.last < self.first:
            raise BadValue("last-day-before-first")
        return self
