"""Where settings come from. It is apart from them because they are slow to import."""

import os
from pathlib import Path

ENV_PREFIX = "SLEEPWARD_"


def config_file() -> Path | None:
    if named := os.environ.get(f"{ENV_PREFIX}CONFIG"):
        return Path(named)
    usual = Path("sleepward.toml")
    return usual if usual.exists() else None


def is_configured() -> bool:
    """Whether anything but a flag could change a setting."""
    return bool(config_file()) or any(name.upper().startswith(ENV_PREFIX) for name in os.environ)
