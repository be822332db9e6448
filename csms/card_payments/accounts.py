"""Each owner's account with a payment provider."""

from collections.abc import Mapping

import aiohttp

from csms.card_payments.providers.provider import PaymentProvider
from csms.card_payments.providers.registry import PROVIDERS
from csms.common.errors import Unavailable
from csms.db.pool import Row
from csms.db.secrets.vault import KeyLost
from csms.services import Services


def webhook_url(services: Services, owner_id: int) -> str:
    """Return the address to which an owner's provider posts its news."""
    return f"{services.addresses.public_url}checkout/webhook/{owner_id}"


class CheckoutAccounts:
    """Connects to payment providers, with the keys that are stored."""

    def __init__(self, services: Services, http: aiohttp.ClientSession) -> None:
        self._services, self._http = services, http

    def with_key(self, provider: str, url: str | None, key: str) -> PaymentProvider:
        """Return the account that a key opens."""
        kind = PROVIDERS[provider]
        return kind.connect(self._http, url or kind.base_url, key)

    def opened(self, stored: Row) -> PaymentProvider:
        """Return the account that a row of `checkout_accounts` is about."""
        return self.with_key(stored["provider"], stored["url"], self._decrypted(stored["key"]))

    async def of_owner(self, owner_id: int) -> PaymentProvider:
        """Return an owner's account, or raise `Unavailable`."""
        return self.opened(await self._stored(owner_id))

    async def read_webhook(self, owner_id: int, body: bytes, headers: Mapping[str, str]) -> list[str] | None:
        """Return the provider's ids in a webhook, or None if an owner's provider has not signed it."""
        try:
            stored = await self._stored(owner_id)
            return self.opened(stored).read_webhook(body, headers, self._decrypted(stored["webhook_secret"]))
        except Unavailable:
            return None

    async def _stored(self, owner_id: int) -> Row:
        stored = await self._services.pool.fetchrow("select * from checkout_accounts where owner_id = $1", owner_id)
        if stored is None:
            raise Unavailable("checkout-not-connected")
        return stored

    def _decrypted(self, secret: str) -> str:
        try:
            return self._services.vault.decrypt(secret)
        except KeyLost as lost:
            raise Unavailable(lost.message) from None
