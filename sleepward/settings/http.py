"""The page and the API."""

from pydantic import BaseModel, SecretStr

from sleepward.settings.values import Address, Listen


class HttpSettings(BaseModel):
    http: Listen = Address("127.0.0.1", 8080)
    http_username: str = "sleepward"
    http_password: SecretStr | None = None
