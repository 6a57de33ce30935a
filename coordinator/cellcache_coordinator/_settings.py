"""The coordinator's settings."""

from pydantic import SecretStr

from cellcache_services._settings import ServiceSettings


class CoordinatorSettings(ServiceSettings):
    token: SecretStr
