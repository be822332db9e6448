"""The first and the last day of a list."""

from typing import Self

from pydantic import Field, model_validator

from csms.operations.declare import Input
from csms.tariffs.moments import Day


class Days(Input):
    first: Day | None = Field(
        None, alias="from", description="The first day. A charge counts by its end, in site time."
    )
    last: Day | None = Field(None, alias="to", description="The last day.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.first and self.last and self.last < self.first:
            raise ValueError("--to is before --from")
        return self
