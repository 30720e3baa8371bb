"""Teaches schemathesis the binary form, whose lengths no JSON schema can describe."""

import schemathesis
from hypothesis import strategies

BINARY = "application/octet-stream"


def encode(transactions: list[bytes]) -> bytes:
    return b"".join(len(each).to_bytes(4, "little") + each for each in transactions)


@schemathesis.deserializer(BINARY)
def decode(_: schemathesis.DeserializationContext, response: schemathesis.Response) -> str:
    """Fails on a torn frame."""
    body, at = response.content, 0
    while at < len(body):
        at += 4 + int.from_bytes(body[at : at + 4], "little")
    if at != len(body):
        raise ValueError("the last frame is torn")
    return body.decode("latin-1")


schemathesis.openapi.media_type(
    BINARY, strategies.lists(strategies.binary(), min_size=1).map(encode)
)
