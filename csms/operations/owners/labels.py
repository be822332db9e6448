"""Saying in a result whose a thing is."""

from typing import Annotated

from pydantic import Field

# Select it as `owner_label(owner_id) as owner`.
OwnerLabel = Annotated[
    str | None,
    Field(exclude_if=lambda name: name is None, description="Whose it is. Left out where there is only one owner."),
]
