"""Who may ask for scores."""

import ipaddress
import os

from pydantic import SecretStr

from vista.config.steps import ServeConfig
from vista.errors import VistaError


def api_key_of(config: ServeConfig) -> SecretStr | None:
    return config.api_key or SecretStr(os.environ.get("VISTA_API_KEY", "")) or None


def check_exposure(host: str, config: ServeConfig) -> None:
    try:
        private = ipaddress.ip_address(host).is_loopback
    except ValueError:
        private = host == "localhost"
    if not (private or config.open or api_key_of(config)):
        raise VistaError(
            f"On {host}, anyone who can reach the port could read scores. Set VISTA_API_KEY, or "
            "pass --open (serve.open=true) if something else guards it."
        )
