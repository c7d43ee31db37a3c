"""Our reading of OPC UA's encoding, against asyncua's writing of it."""

import random
import struct
from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary

from deadtime.fieldbus.link import LinkError
from deadtime.fieldbus.opcua.session import parse_replies

NOW = datetime(2030, 1, 1, tzinfo=UTC)
BAD = ua.StatusCode(ua.StatusCodes.BadSensorFailure)
VALUES = [
    ua.DataValue(ua.Variant(1.5, ua.VariantType.Float), None),
    ua.DataValue(ua.Variant("text"), SourceTimestamp=NOW),
    ua.DataValue(ua.Variant([1, -2, 3], ua.VariantType.Int16), BAD, NOW, NOW, 1, 2),
    ua.DataValue(None, BAD),
    ua.DataValue(ua.Variant([[1.0, 2.0], [3.0, 4.0]], ua.VariantType.Double)),
    ua.DataValue(ua.Variant([7.0], ua.VariantType.Double, Dimensions=[1]), ServerTimestamp=NOW),
]
REPLY = struct.pack("<i", len(VALUES)) + b"".join(map(struct_to_binary, VALUES))


def test_values_are_found_among_statuses_time_stamps_and_other_types():
    results = parse_replies([REPLY], [len(VALUES)])
    assert [result.status for result in results] == [0, 0, BAD.value, BAD.value, 0, 0]
    assert [result.length for result in results] == [None, None, 3, None, 4, 1]
    assert [result.matrix for result in results] == [False] * 4 + [True, False]
    assert results[1].other == "text"
    for position, form, values in ((0, "<f", (1.5,)), (2, "<3h", (1, -2, 3)), (5, "<d", (7,))):
        assert (
            struct.unpack(form, REPLY[results[position].start : results[position].stop]) == values
        )


def test_a_short_reply_is_a_link_error():
    for length in range(len(REPLY)):
        with pytest.raises(LinkError, match="garbled"):
            parse_replies([REPLY[:length]], [len(VALUES)])


def test_a_garbled_reply_is_a_link_error_or_stays_within_its_bytes():
    rng, refused = random.Random(1), 0
    for _ in range(5000):
        reply = bytearray(REPLY)
        for _ in range(rng.randint(1, 4)):
            reply[rng.randrange(len(reply))] = rng.randrange(256)
        try:
            results = parse_replies([bytes(reply)], [len(VALUES)])
        except LinkError:
            refused += 1
        else:
            assert all(0 <= result.start <= result.stop <= len(reply) for result in results)
    assert refused > 500
