"""The settings of `csms serve`. A flag outranks its variable, which outranks the TOML file."""

import contextlib
import tomllib
from collections.abc import Mapping
from email.utils import parseaddr
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, IPvAnyNetwork, SecretStr, ValidationError

from csms.common.data_dir import DataDir, default_path
from csms.common.errors import BadValue, Invalid
from csms.common.messages import Message
from csms.common.text import valid_email
from csms.common.validation_messages import validation_message
from csms.common.values import normalised_url, valid_provider_id

Port = Annotated[int, Field(ge=0, le=65535)]
Days = Annotated[int, Field(ge=30, le=36_600)]

SMTP_PORTS = {"smtp": 587, "smtps": 465, "smtp+plain": 25}


def _between_slashes(path: str) -> str:
    return f"/{path.strip('/')}/".replace("//", "/")


def _split(value: object) -> object:
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _mail_server(url: SecretStr) -> SecretStr:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url.get_secret_value())
        is_bare = not (parts.path.strip("/") or parts.query or parts.fragment)
        login_fits = bool(parts.username) == bool(parts.password) and not (parts.password and "plain" in parts.scheme)
        if parts.scheme in SMTP_PORTS and parts.hostname and parts.port != 0 and is_bare and login_fits:
            return url
    raise BadValue("bad-smtp-url")


def _sender(text: str) -> str:
    """Check an address that may have a name before it, as in `Charging <csms@example.org>`."""
    valid_email(parseaddr(text)[1] if text.isprintable() else "")
    return text


class Settings(BaseModel, extra="forbid", frozen=True):
    """The settings of a server. Each description is the help of a flag."""

    provider_id: Annotated[str, AfterValidator(valid_provider_id)] | None = Field(
        None, description="Sets your id for peers and on drivers' cards. It is remembered. By default it is FAIRAMP."
    )
    host: str = Field("127.0.0.1", description="Listen on this address, for chargers and for HTTP.")
    ocpp_host: str | None = Field(None, description="Listen here for chargers only. 0.0.0.0 lets in the whole network.")
    ocpp_port: Port = Field(9000, description="Listen for chargers on this port. 0 picks a free one.")
    ocpp_path: Annotated[str, AfterValidator(_between_slashes)] = Field(
        "/ocpp/", description="Sets what comes before the id in a charger's URL, such as your former server's path."
    )
    ocpp_tls_port: Port | None = Field(None, description="Also listen for chargers on this port, with TLS.")
    tls_cert: Path | None = Field(None, description="Use this PEM certificate chain for chargers' TLS and for https.")
    tls_key: Path | None = Field(None, description="Use this private key with --tls-cert.")
    tls_second_cert: Path | None = Field(None, description="Also use this chain, to offer both RSA and ECDSA.")
    tls_second_key: Path | None = Field(None, description="Use this private key with --tls-second-cert.")
    tls_name: str | None = Field(
        None, description="Sets the name or address that chargers connect to. Without --tls-cert, our CA certifies it."
    )
    tls_client_ca: Path | None = Field(None, description="Also accept client certificates from the CAs in this file.")
    trusted_proxy: Annotated[tuple[IPvAnyNetwork, ...], BeforeValidator(_split)] = Field(
        (), description="Trust the X-Forwarded headers from this address or network."
    )
    session_timeout_hours: float = Field(
        48, gt=0, le=10_000, description="Close and flag a charging session after this many hours without a message."
    )
    ocpp_compression: Literal["on", "off"] = Field(
        "on", description="Accept compression from OCPP 2.x chargers, as the standard asks. It uses more memory."
    )
    http_port: Port = Field(8080, description="Serve the dashboard, API and peers on this port. 0 picks a free one.")
    public_url: Annotated[str, AfterValidator(normalised_url)] | None = Field(
        None, description="Sets the URL at which others reach the HTTP port. By default it is http://HOST:HTTP_PORT."
    )
    smtp_url: Annotated[SecretStr, AfterValidator(_mail_server)] | None = Field(
        None, description="Send email through smtp://USER:PASSWORD@HOST:587 or smtps://... By default none is sent."
    )
    email_from: Annotated[str, AfterValidator(_sender)] | None = Field(None, description="Send email as this sender.")
    data_dir: Path = Field(default_factory=default_path, description="Keep the private database and the keys here.")
    database_url: SecretStr | None = Field(None, description="Use this PostgreSQL database, not a private one.")
    nats_url: SecretStr | None = Field(None, description="Run as one of several nodes, which talk through this NATS.")
    postgres_bin: Path | None = Field(None, description="Look for PostgreSQL's programs in this folder.")
    keep_readings_days: Days = Field(90, description="Thin out older meter readings, unless a bill depends on them.")
    keep_history_days: Days = Field(400, description="Keep events, cleared alerts, jobs and chargers' logs this long.")
    keep_audit_days: Days = Field(3660, description="Keep the audit log and the priority log this long.")
    config: Path | None = Field(
        None, description="Read settings from this TOML file. By default it is csms.toml in the data directory."
    )
    log_format: Literal["text", "json"] = Field("text", description="Write the log to standard error in this format.")
    log_level: Literal["info", "warning", "error"] = Field("info", description="Log only this level and above.")


def load_settings(flags: Mapping[str, str], environment: Mapping[str, str]) -> Settings:
    """Return the settings. An error names the flag, the variable or the key that is at fault."""
    variables = {name: f"CSMS_{name.upper()}" for name in Settings.model_fields}
    given = {name: environment[variable] for name, variable in variables.items() if environment.get(variable)}
    given.update(flags)
    file = Path(given.get("config") or DataDir(Path(given.get("data_dir") or default_path())).config)
    try:
        settings = Settings.model_validate(_read_toml(file, required="config" in given) | given)
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0])
        reason = Message("no-such-setting") if first["type"] == "extra_forbidden" else validation_message(first)
        if name not in given:
            raise Invalid("bad-setting-in-file", path=file, key=name, reason=reason) from None
        source = "--" + name.replace("_", "-") if name in flags else variables[name]
        raise Invalid("error-in", place=source, reason=reason) from None
    if (settings.tls_cert is None) != (settings.tls_key is None):
        raise Invalid("settings-go-together", first="--tls-cert", second="--tls-key")
    if (settings.tls_second_cert is None) != (settings.tls_second_key is None):
        raise Invalid("settings-go-together", first="--tls-second-cert", second="--tls-second-key")
    if settings.smtp_url and not settings.email_from:
        raise Invalid("setting-needs-another", flag="--smtp-url", needed="--email-from")
    if settings.tls_second_cert and not settings.tls_cert:
        raise Invalid("setting-needs-another", flag="--tls-second-cert", needed="--tls-cert")
    if settings.nats_url and not settings.database_url:
        raise Invalid("nats-needs-database-url")
    return settings


def _read_toml(file: Path, *, required: bool) -> dict[str, Any]:
    try:
        return {key.replace("-", "_"): value for key, value in tomllib.loads(file.read_text("utf-8-sig")).items()}
    except OSError as error:
        if isinstance(error, FileNotFoundError | NotADirectoryError) and not required:
            return {}
        raise Invalid("error-in", place=file, reason=error.strerror) from None
    except ValueError as error:
        raise Invalid("error-in", place=file, reason=error) from None
