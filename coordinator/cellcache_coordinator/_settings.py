"""The coordinator's settings."""

from typing import Self

from pydantic import model_validator

from cellcache_services._settings import Secret, ServiceSettings


class CoordinatorSettings(ServiceSettings):
    token: Secret

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.token == self.secret:
            raise ValueError("the operator's token must differ from the secret, which every agent has")
        return self
