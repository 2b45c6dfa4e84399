"""The secrets that a URI may hold: keys before its host, and signatures in its query."""

import re
from urllib.parse import quote, unquote

_KEYS = re.compile(r"(?<=://)[^/@:]*(:.*?)?(?=@[^/@]*(/|$))", re.DOTALL)
"""A secret key may hold any character, even a `/`. It ends at the `@` before the bucket."""
_KEYS_IN_TEXT = re.compile(r"(\b[a-z][a-z0-9]+:/+)[^\s/@:]*:.*@")
_SIGNATURE_IN_TEXT = re.compile(r"(?i)([?&][\w-]*(sig|signature|token|secret|key|password)=)\S+")


def with_escaped_keys(uri: str) -> str:
    """The URI in a form that Arrow can parse, whether or not the user escaped its keys.

    >>> with_escaped_keys("s3://id:a/b+c%2Fd@bucket/run@2")
    's3://id:a%2Fb%2Bc%2Fd@bucket/run@2'
    """
    return _KEYS.sub(lambda keys: quote(unquote(keys[0]), safe=":"), uri, count=1)


def public_part(uri: str) -> str:
    """The scheme, bucket and path. After keys, all up to the last `@` is taken for theirs.

    >>> public_part("s3://id:a/b?c@bucket/sweep?region=north")
    's3://bucket/sweep'
    """
    scheme, _, rest = uri.partition("://")
    if _KEYS.search(uri):
        rest = with_escaped_keys(uri).partition("?")[0].rpartition("@")[2]
    return f"{scheme}://{rest.partition('?')[0]}"


def without_secrets(text: str) -> str:
    """For a message that may quote a URI which was given in the wrong place.

    >>> without_secrets("s3:/id:a/b@bucket/spec.toml?sv=1&sig=abc: no such file")
    's3:/bucket/spec.toml?sv=1&sig=... no such file'
    """
    return _SIGNATURE_IN_TEXT.sub(r"\1...", _KEYS_IN_TEXT.sub(r"\1", text))
