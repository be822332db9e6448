import pytest
from pydantic import ValidationError

from csms.admin_modules import OPERATIONS
from csms.common.validation_messages import as_invalid, validation_message

INPUTS = {operation.command: operation.input for operation in OPERATIONS}


@pytest.mark.parametrize(
    ("command", "fields", "reason"),
    [
        ("session show", {"id": "one"}, "must be a whole number"),
        ("site add", {"name": ""}, "must not be empty"),
        ("site add", {"name": "yard", "limit_amps": -1}, "must be at least 0"),
        ("peer set", {"id": "BETA", "credit_limit": "lots"}, "must be a number"),
        ("driver add", {"name": "Flat 1", "group": ["a", "b" * 101]}, "value 2: must have at most 100 characters"),
    ],
)
def test_a_reason_is_plain(command, fields, reason):
    with pytest.raises(ValidationError) as refusal:
        INPUTS[command].model_validate(fields)
    assert str(as_invalid(refusal.value)) == reason


@pytest.mark.parametrize("value", ["?", "", "9" * 300, -1.5, [[]], {"a": 1}])
def test_no_field_of_any_operation_is_refused_in_the_librarys_words(value):
    reasons = set()
    for model in INPUTS.values():
        try:
            model.model_validate({field.alias or name: value for name, field in model.model_fields.items()})
        except ValidationError as error:
            reasons |= {str(validation_message(each)) for each in error.errors()}
    assert reasons
    assert not [
        reason for reason in reasons if any(word in reason for word in ("should", "unable to", "a valid", "()"))
    ]
