"""Settings that both services have. Each is a flag or a `CELLCACHE_*` variable."""

import ipaddress
import ssl
from contextlib import suppress
from typing import Literal, Self

from pydantic import Field, FilePath, SecretStr, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from cellcache._errors import InputError


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    return host.lower() == "localhost"


class ServiceSettings(BaseSettings):
    """The settings of both services. A credential is one or more comma-separated values, or `@FILE`."""

    model_config = SettingsConfigDict(env_prefix="CELLCACHE_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    redis_url: SecretStr = SecretStr("redis://127.0.0.1:6379/0")
    secret: SecretStr
    read_token: SecretStr | None = None
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None
    tls_ca: FilePath | None = None
    max_connections: int = Field(32_768, ge=1)
    max_connections_each: int = Field(2_048, ge=1)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"

    @model_validator(mode="after")
    def _check_exposure(self) -> Self:
        if not is_loopback(self.host) and self.read_token is None:
            raise ValueError(f"on {self.host}, others can reach it: set CELLCACHE_READ_TOKEN, so that reads need it")
        if bool(self.tls_cert) != bool(self.tls_key):
            raise ValueError("give both --tls-cert and --tls-key")
        return self


def trusted(ca_file: object) -> ssl.SSLContext:
    """Return a TLS context that trusts the system's certificate authorities, and `ca_file` if it is given."""
    context = ssl.create_default_context()
    try:
        if ca_file:
            context.load_verify_locations(str(ca_file))
    except OSError as error:
        raise InputError(f"cannot use {ca_file} as a certificate authority: {error}") from None
    return context
