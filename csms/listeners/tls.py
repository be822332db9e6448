"""The server's TLS certificates. They are read again when their files change, and open connections stay."""

import contextlib
import socket
import ssl
import tempfile
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

from csms.common import logs
from csms.common.errors import Failure
from csms.common.messages import Message
from csms.common.tasks import PeriodicTask
from csms.fleet.security.ca import as_pem, key_as_pem, load_authority, new_curve_key, new_rsa_key
from csms.services import Services
from csms.settings import Settings

# Beside the usual ones, OCPP requires two without forward secrecy (A00.FR.318). They come last.
_CHARGER_CIPHERS = "ECDHE+AESGCM:ECDHE+CHACHA20:AES128-GCM-SHA256:AES256-GCM-SHA384"
_RENEW_OWN_AFTER = timedelta(days=30)


class ServerCertificates:
    """The TLS contexts for chargers and for HTTP. Without certificate files, our own CA issues the one for chargers."""

    def __init__(self, services: Services, settings: Settings) -> None:
        self._services, self._settings = services, settings
        pairs = [(settings.tls_cert, settings.tls_key), (settings.tls_second_cert, settings.tls_second_key)]
        self._files = [(chain, key) for chain, key in pairs if chain and key]
        self.for_chargers = _server_context() if settings.ocpp_tls_port is not None else None
        self.for_http = _server_context() if self._files else None
        self._loaded_version: object = None
        self.task = PeriodicTask("certificates", self._reload, services.clock, every_seconds=5)

    async def load(self) -> None:
        """Set up the contexts. Raise `Failure` if a file cannot be used."""
        if context := self.for_chargers:
            context.set_ciphers(_CHARGER_CIPHERS)
            context.verify_mode = ssl.CERT_OPTIONAL
            services = self._services
            authority = await load_authority(services.pool, services.provider_id, services.clock.now())
            context.load_verify_locations(cadata=as_pem(authority.certificate))
            if others := self._settings.tls_client_ca:
                with _explain_errors(others):
                    context.load_verify_locations(others)
        await self._load_chains()

    async def _reload(self) -> None:
        try:
            await self._load_chains()
        except Failure as failure:
            logs.warning("the old certificate stays in use", cause=failure)

    async def _load_chains(self) -> None:
        contexts = [context for context in (self.for_chargers, self.for_http) if context]
        version = self._version()
        if not contexts or version == self._loaded_version:
            return
        self._loaded_version = version
        with tempfile.TemporaryDirectory() as folder:  # `ssl` reads only files
            pairs = self._files or await self._issue_own(Path(folder))
            # First into a spare, because a pair that does not match would spoil a context in use.
            for context in [_server_context(), *contexts]:
                for chain, key in pairs:
                    with _explain_errors(chain, key):
                        context.load_cert_chain(chain, key, password="")
        logs.info("certificate loaded", file=self._settings.tls_cert or "from our own CA")

    def _version(self) -> object:
        """Return a value that changes whenever the certificates must be loaded again."""
        if not self._files:
            return self._services.clock.now().timestamp() // _RENEW_OWN_AFTER.total_seconds()
        return [path.stat().st_mtime_ns if path.exists() else None for pair in self._files for path in pair]

    async def _issue_own(self, folder: Path) -> list[tuple[Path, Path]]:
        services, settings, now = self._services, self._settings, self._services.clock.now()
        authority = await load_authority(services.pool, services.provider_id, now)
        names = [settings.tls_name, settings.ocpp_host or settings.host, socket.gethostname(), "localhost", "127.0.0.1"]
        names = [name for name in dict.fromkeys(names) if name not in (None, "0.0.0.0", "::")]
        pairs = []
        for number, key in enumerate([new_curve_key(), new_rsa_key()]):
            file = folder / f"{number}.pem"
            file.write_text(as_pem(authority.certify_server([*map(str, names)], key, now)) + key_as_pem(key))
            pairs.append((file, file))
        return pairs


def _server_context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    return context


@contextlib.contextmanager
def _explain_errors(*files: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason: Message | str | None = error.strerror
        if isinstance(error, ssl.SSLError):
            reason = Message("tls-key-mismatch" if "MISMATCH" in str(error.reason) else "tls-file-not-pem")
        raise Failure("cannot-use-tls-files", files=files, reason=reason) from None
