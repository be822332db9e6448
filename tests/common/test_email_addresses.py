import pytest
from pydantic import TypeAdapter, ValidationError

from csms.operations.fields import Email
from csms.settings import Settings

ON_PRIVATE_NETWORKS = ["user@localhost", "a@b", "a@nas.local", "a@mail.test", "a@mail_relay", "root@10.0.0.5"]


@pytest.mark.parametrize("address", ["x@a.example", "O'Neil+ev@Example.org", "jørn@blåbær.no", *ON_PRIVATE_NETWORKS])
def test_an_address_is_kept_as_it_was_typed(address):
    assert TypeAdapter(Email).validate_python(address) == address
    for sender in (address, f"Block No. 5 <{address}>"):
        assert Settings(email_from=sender).email_from == sender


@pytest.mark.parametrize("text", ["nobody", "a@", "@b.org", "a@b..org", "a..b@c.org", "a@b.org\nBcc: c@d.org"])
def test_one_rule_refuses_what_is_no_address(text):
    with pytest.raises(ValidationError):
        TypeAdapter(Email).validate_python(text)
    with pytest.raises(ValidationError, match="is not an email address"):
        Settings(email_from=text)
