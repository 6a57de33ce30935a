"""Settings that both services have. Each is a flag or a `CELLCACHE_*` variable."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict


def _fit_for_a_header(secret: SecretStr) -> SecretStr:
    text = secret.get_secret_value()
    if len(text) < 8 or not all("!" <= character <= "~" for character in text):
        raise ValueError("a secret is at least 8 ASCII characters, without spaces")
    return secret


Secret = Annotated[SecretStr, AfterValidator(_fit_for_a_header)]


class ServiceSettings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="CELLCACHE_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    redis_url: SecretStr = SecretStr("redis://127.0.0.1:6379/0")
    secret: Secret
    log_level: Literal["debug", "info", "warning", "error"] = "info"
