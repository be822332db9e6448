"""The settings of `csms serve`. A flag outranks its variable, which outranks the TOML file."""

import contextlib
import re
import tomllib
from collections.abc import Mapping
from email.utils import parseaddr
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    IPvAnyNetwork,
    SecretStr,
    ValidationError,
)

from csms.common.data_dir import DataDir, default_path
from csms.common.errors import Invalid
from csms.common.validation_messages import validation_message
from csms.common.values import normalised_url, valid_provider_id

Port = Annotated[int, Field(ge=0, le=65535)]
Days = Annotated[int, Field(ge=30, le=36_600)]

SMTP_PORTS = {"smtp": 587, "smtps": 465, "smtp+plain": 25}


def _between_slashes(path: str) -> str:
    return f"/{path.strip('/')}/".replace("//", "/")


def _listed(value: object) -> object:
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _mail_server(url: SecretStr) -> SecretStr:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url.get_secret_value())
        is_bare = not (parts.path.strip("/") or parts.query or parts.fragment)
        login_fits = bool(parts.username) == bool(parts.password) and not (parts.password and "plain" in parts.scheme)
        if parts.scheme in SMTP_PORTS and parts.hostname and parts.port != 0 and is_bare and login_fits:
            return url
    raise ValueError(
        "write smtp://USER:PASSWORD@HOST:PORT (with / ? # as %2F %3F %23), smtps://... or smtp+plain://HOST"
    )


def _sender(text: str) -> str:
    if not text.isprintable() or not re.fullmatch(r"[^@\s]+@[\w.-]+", parseaddr(text)[1]):
        raise ValueError("is not an email address")
    return text


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    provider_id: Annotated[str, AfterValidator(valid_provider_id)] | None = Field(
        None, description="What peers and drivers' cards call this provider. It is remembered; FAIRAMP until given."
    )
    host: str = Field("127.0.0.1", description="The address that both ports listen on.")
    ocpp_host: str | None = Field(None, description="The address for chargers alone; 0.0.0.0 opens it to the network.")
    ocpp_port: Port = Field(9000, description="The chargers' port; 0 picks a free one.")
    ocpp_path: Annotated[str, AfterValidator(_between_slashes)] = Field(
        "/ocpp/", description="What comes before the id in a charger's URL, such as a former server's path."
    )
    ocpp_tls_port: Port | None = Field(None, description="A second port for chargers, with TLS.")
    tls_cert: Path | None = Field(None, description="A PEM certificate chain, for that port and for https.")
    tls_key: Path | None = Field(None, description="Its private key.")
    tls_second_cert: Path | None = Field(None, description="A second chain: RSA beside ECDSA, or the reverse.")
    tls_second_key: Path | None = Field(None, description="Its private key.")
    tls_name: str | None = Field(
        None, description="The name or address that chargers dial. Without --tls-cert, our own CA certifies it."
    )
    tls_client_ca: Path | None = Field(None, description="More CAs whose client certificates count, beside our own.")
    trusted_proxy: Annotated[tuple[IPvAnyNetwork, ...], BeforeValidator(_listed)] = Field(
        (), description="Believe the X-Forwarded headers from this address or network. May be repeated."
    )
    session_timeout_hours: float = Field(
        48, gt=0, le=10_000, description="Close and flag a charging session that nothing was heard of for so long."
    )
    ocpp_compression: Literal["on", "off"] = Field(
        "on", description="Accept compression from OCPP 2.x chargers, as the standard asks. It costs memory."
    )
    http_port: Port = Field(8080, description="The port for the admin API and for peers; 0 picks a free one.")
    public_url: Annotated[str, AfterValidator(normalised_url)] | None = Field(
        None, description="Where peers reach the HTTP port, if not at http://HOST:HTTP_PORT."
    )
    smtp_url: Annotated[SecretStr, AfterValidator(_mail_server)] | None = Field(
        None,
        description="The mail server, as smtp://USER:PASSWORD@HOST:587 or smtps://... Without it, no email is sent.",
    )
    email_from: Annotated[str, AfterValidator(_sender)] | None = Field(None, description="The sender of our email.")
    data_dir: Path = Field(default_factory=default_path, description="Holds the private database and the admin key.")
    database_url: SecretStr | None = Field(None, description="Use this PostgreSQL database, not a private one.")
    nats_url: SecretStr | None = Field(
        None, description="Be one of several nodes on that database, joined by this NATS."
    )
    postgres_bin: Path | None = Field(None, description="The folder of PostgreSQL's programs, if it is not found.")
    keep_readings_days: Days = Field(90, description="Then meter readings are thinned, unless a bill rests on them.")
    keep_history_days: Days = Field(400, description="How long events, cleared alerts, jobs and chargers' logs stay.")
    keep_audit_days: Days = Field(3660, description="How long the audit log and the priority log stay.")
    config: Path | None = Field(None, description="A TOML file of these settings; csms.toml in the data directory.")
    log_format: Literal["text", "json"] = Field("text", description="How events are written to standard error.")
    log_level: Literal["info", "warning", "error"] = Field("info", description="The least that is logged.")


def load_settings(flags: Mapping[str, str], environment: Mapping[str, str]) -> Settings:
    variables = {name: f"CSMS_{name.upper()}" for name in Settings.model_fields}
    given = {name: environment[variable] for name, variable in variables.items() if environment.get(variable)}
    given.update(flags)
    file = Path(given.get("config") or DataDir(Path(given.get("data_dir") or default_path())).config)
    try:
        settings = Settings.model_validate(_read_toml(file, required="config" in given) | given)
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0])
        if name in flags:
            source = "--" + name.replace("_", "-")
        else:
            source = variables[name] if name in given else f"{file}, key {name}"
        cause = "there is no such setting" if first["type"] == "extra_forbidden" else validation_message(first)
        raise Invalid(f"{source}: {cause}") from None
    for prefix in ("tls", "tls_second"):
        if (getattr(settings, f"{prefix}_cert") is None) != (getattr(settings, f"{prefix}_key") is None):
            flag = "--" + prefix.replace("_", "-")
            raise Invalid(f"{flag}-cert and {flag}-key go together")
    if settings.smtp_url and not settings.email_from:
        raise Invalid("--smtp-url needs --email-from")
    if settings.tls_second_cert and not settings.tls_cert:
        raise Invalid("--tls-second-cert needs --tls-cert")
    if settings.nats_url and not settings.database_url:
        raise Invalid("--nats-url needs --database-url, since no other node can reach a private database")
    return settings


def _read_toml(file: Path, *, required: bool) -> dict[str, Any]:
    try:
        return {key.replace("-", "_"): value for key, value in tomllib.loads(file.read_text("utf-8-sig")).items()}
    except OSError as error:
        if isinstance(error, FileNotFoundError | NotADirectoryError) and not required:
            return {}
        raise Invalid(f"{file}: {error.strerror}") from None
    except ValueError as error:
        raise Invalid(f"{file}: {error}") from None
