"""Keeping credentials out of messages, logs and results."""

import os
import re
from urllib.parse import unquote

_HIDDEN = "***"
# A secret key may hold a slash, so after `user:` anything up to the @ counts, but for a port.
_USER_INFO = re.compile(r"(?<=://)(?:[^\s/@:]*:(?!\d+/|//)\S*|[^\s/]+)(?=@)")
_QUERY = re.compile(r"(://[^\s?\"']*\?)([^\s\"']*=[^\s\"']*[^\s\"'.,:)]=*)")
_SECRET_WORD = r"(?:secret|token|passw(?:or)?d|signature|credential|(?:access|account|api)_?key)"
_SECRET_NAME = re.compile(_SECRET_WORD + r"|(?:^|_)(?:key|sig)$", re.IGNORECASE)
_CLOUD_SETTING = re.compile(r"AWS_|AZURE_|FSSPEC_|GOOGLE_|GCS|HF_")
# Shorter values would blank out ordinary words and numbers.
_SHORTEST_SECRET = 6


def redact(text: object) -> str:
    """Hide URLs' user names, passwords and queries, and the environment's secrets."""
    result = _USER_INFO.sub(_HIDDEN, str(text))
    result = _QUERY.sub(rf"\1{_HIDDEN}", result)
    return _hide(result, _environment_secrets())


def redact_about(text: object, url: str) -> str:
    """Redact a library's message, which may quote the URL's credentials bit by bit."""
    secrets = [secret for info in _USER_INFO.findall(url) for secret in re.split("[:/]", info)]
    for _, query in _QUERY.findall(url):
        pairs = (pair.partition("=") for pair in query.split("&"))
        secrets += [value for name, _, value in pairs if _SECRET_NAME.search(name)]
    whole = [f"{info}@" for info in _USER_INFO.findall(url)]
    return _hide(redact(text), whole + secrets + [unquote(secret) for secret in secrets])


def _environment_secrets() -> list[str]:
    names = [name for name in os.environ if _CLOUD_SETTING.match(name)]
    return [
        os.environ[name]
        for name in names
        if _SECRET_NAME.search(name) and not name.endswith(("_FILE", "_CREDENTIALS"))
    ]


def _hide(text: str, secrets: list[str]) -> str:
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, _HIDDEN)
    return text
