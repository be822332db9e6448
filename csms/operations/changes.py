"""What an empty value means in a change. The rule is the same for a form, the API and the command line.

A field that is left out, or null, stays as it is. An empty text empties a text or a list. Any other field takes the
value that `when_empty` has for it, and one that has none there is refused.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, ValidationError, model_validator

from csms.common.errors import Conflict
from csms.operations.models import Input


def _document_empty(schema: dict[str, Any], model: type["Changes"]) -> None:
    for name in model.when_empty:
        if shapes := schema["properties"][name].get("anyOf"):
            shapes.insert(-1, {"const": "", "type": "string"})


class Changes(Input, json_schema_extra=_document_empty):
    """Changes to something that is stored."""

    when_empty: ClassVar[Mapping[str, object]] = {}  # by field; None removes the stored value
    _emptied: frozenset[str] = PrivateAttr(frozenset())

    @model_validator(mode="wrap")
    @classmethod
    def _read_empty(cls, given: object, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(given, dict):
            return validate(given)
        emptied = {name: value for name, value in cls.when_empty.items() if is_empty(given.get(name))}
        changes = validate(given | emptied)
        changes._emptied = frozenset(emptied)
        return changes

    @property
    def emptied(self) -> frozenset[str]:
        """The fields of `when_empty` that were given empty."""
        return self._emptied

    @property
    def removed(self) -> frozenset[str]:
        """The fields whose stored value is to be removed. They are None, like those that were left out."""
        return frozenset(name for name in self._emptied if self.when_empty[name] is None)


class GuardedChanges(Changes):
    """Changes in which a script's empty variable could take away what protects a fuse or an ambulance."""

    anyway: bool = Field(False, description="Empty a value even if a fuse or an ambulance relies on it.")

    def require_anyway_to_empty(self, stored: Mapping[str, object]) -> None:
        """Fail if one of these fields has a value and is emptied, unless that is confirmed. Giving 0 is no mistake."""
        for name, value in stored.items():
            if value and name in self._emptied and not self.anyway:
                raise Conflict("emptying-needs-anyway", field=name)


def is_empty(value: object) -> bool:
    """Return whether a value is an empty text. A repeatable flag sends that in a list."""
    return value == [""] or (isinstance(value, str) and not value.strip())


def takes_empty(model: type[Input], field: str) -> bool:
    """Return whether a field of an input accepts an empty text."""
    try:
        model.model_validate({field: ""})
    except ValidationError as error:
        return all(each["loc"][:1] != (field,) for each in error.errors())
    return True
