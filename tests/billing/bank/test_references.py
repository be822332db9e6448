import itertools
import random

import pytest

from csms.billing.bank.duplicates import is_account
from csms.billing.bank.references import numbers_in, only_subset, payment_references
from csms.billing.invoices.references import payment_reference

REFERENCE = payment_reference(1, 12)


@pytest.mark.parametrize("text", ["{}", "Strom{}2027", "{} 12.50", "x {} y"])
@pytest.mark.parametrize("spell", [str, str.lower, " ".join, lambda text: f"{text[:5]}\n{text[5:]}"])
def test_a_payment_reference_is_found_however_it_is_written(text, spell):
    assert REFERENCE in payment_references(text.format(spell(REFERENCE)))


def test_a_mistyped_reference_or_a_longer_number_names_nothing():
    assert payment_references(REFERENCE[:-2] + "21") == []
    assert "ALPHA000001" not in numbers_in("ALPHA-0000012, MALPHA-000001")
    assert {"ALPHA000001", "ALPHA000002"} <= {*numbers_in("Rg.alpha 000\n001ALPHA-000002/2027")}


def test_an_account_is_known_by_its_national_number():
    iban = "DE89370400440532013000"
    assert all(is_account(each, iban) for each in (iban.lower(), "37040044/0532013000", "532013000EUR"))
    assert not any(is_account(each, iban) for each in ("", "44", "50010517/532013000", "DE02120300000000202051"))


def test_rejects_are_told_only_if_no_other_choice_has_their_sum():
    rng = random.Random(1)
    for _ in range(300):
        cents, total = [rng.randint(1, 30) for _ in range(6)], rng.randint(1, 60)
        choices = [[*c] for n in range(7) for c in itertools.combinations(range(6), n)]
        fitting = [choice for choice in choices if sum(cents[place] for place in choice) == total]
        assert sorted(only_subset(cents, total) or []) == (fitting[0] if len(fitting) == 1 else [])
