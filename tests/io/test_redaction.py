import pytest

import dscen
from dscen.cluster import use_scheduler


def redact(text):
    """Return the text as a message shows it. This one is raised before anything connects."""
    with pytest.raises(dscen.DscenError, match="is neither") as refusal, use_scheduler(text):
        pass
    return str(refusal.value).removeprefix('The scheduler "').rpartition('" is neither')[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s3://KEY:se/cr+et@bucket/a.zarr", "s3://***@bucket/a.zarr"),
        ("https://token@host/a", "https://***@host/a"),
        ("ftp://me:p@ss@host:21/a", "ftp://***@host:21/a"),
        ("zip::https://me:word@host/a.zip", "zip::https://***@host/a.zip"),
        ("Cannot read https://host/a?sv=1&sig=ab%3D.", "Cannot read https://host/a?***."),
        ("url='https://host/a?Signature=ab==' failed", "url='https://host/a?***' failed"),
    ],
)
def test_credentials_in_urls_are_hidden(text, expected):
    assert redact(text) == expected


@pytest.mark.parametrize(
    "text", ["/data/me@home/a.csv", "s3://bucket/a@b/part-?.csv", "http://host:80/a@b", "why? a=b"]
)
def test_other_text_is_kept(text):
    assert redact(text) == text


def test_secrets_of_the_environment_are_hidden(monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "dummy-token")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    assert redact("dummy-token expired in us-east-1") == "*** expired in us-east-1"
