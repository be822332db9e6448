"""The payment providers, by the name that `csms checkout connect --payment-provider` takes."""

from csms.card_payments.providers.provider import ProviderKind
from csms.card_payments.providers.stripe import Stripe

PROVIDERS = {"stripe": ProviderKind("Stripe", "https://api.stripe.com", Stripe)}
