import base64
import json
import random
from datetime import timedelta
from decimal import Decimal
from xml.etree import ElementTree

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from csms.sessions.signed.public_keys import read_key
from csms.sessions.signed.transparency import transparency_xml
from csms.sessions.signed.verification import MeterIdentity, verify
from tests.support.signed_records import Meter, reading

METER = Meter()
BEGIN, END = reading("B", 1), reading("E", 3, 11)


def judged(*records, meter=METER):
    verdict = verify(records, [MeterIdentity(meter.key, "M1")], [], timedelta(hours=1))
    return verdict.status if verdict.energy_wh is None else verdict.energy_wh


def b64(text):
    return base64.b64encode(text.encode() if isinstance(text, str) else text).decode()


@pytest.mark.parametrize(
    "curve", [ec.SECP192R1, ec.SECP256K1, ec.SECP256R1, ec.SECP384R1, ec.BrainpoolP256R1, ec.BrainpoolP384R1]
)
def test_each_curve_verifies_with_its_key_in_each_form(curve):
    meter = Meter(curve=curve())
    assert judged(*meter.pair(2935.6, 2965.1001), meter=meter) == Decimal("29500.1")
    der, point = bytes.fromhex(meter.key), meter.public.public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
    pem = meter.public.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    forms = [der.hex(" ", 2), der.hex(":"), b64(der), pem, point.hex(), point[1:].hex()]
    forms += [b64(meter.key), b64(pem), b64(f"oca:base16:asn1:{meter.key}")]
    assert {read_key(form) for form in forms} == {meter.key}
    mistyped = meter.key[:-1] + ("1" if meter.key[-1] == "0" else "0")
    assert {read_key(text) for text in (mistyped, meter.key[:-2], "", "nøkkel", "A" * 9999)} == {None}


def test_a_record_is_read_in_each_wrapping():
    record = METER.record(BEGIN, END, TT="0,30 € | kWh")
    forms = [f" {record}\n", record.encode().hex(), b64(record), json.dumps({"signedMeterData": b64(record)})]
    start, signature = record.rsplit("|", 1)
    der = bytes.fromhex(json.loads(signature)["SD"])
    bare = b"".join(number.to_bytes(32) for number in decode_dss_signature(der))
    forms += [
        f'{start}|{{"SE":"base64","SD":"{b64(der)}"}}',
        f'{start}|{{"SD":"{bare.hex()}"}}',
        f"{record}|{METER.key}",
    ]
    assert [judged(form) for form in forms] == [2000] * 7


def test_a_signature_may_have_numbers_of_a_fixed_width_with_no_sign():
    for _ in range(20):  # three in four are then not valid DER
        start, signature = METER.record(BEGIN, END).rsplit("|", 1)
        r, s = decode_dss_signature(bytes.fromhex(json.loads(signature)["SD"]))
        assert judged(f'{start}|{{"SD":"30440220{r:064x}0220{s:064x}"}}') == 2000
        assert judged(f'{start}|{{"SD":"30440220{s:064x}0220{r:064x}"}}') == "invalid"


def register(obis, begin, end, **fields):
    return [reading("B", begin, RI=obis, **fields), reading("E", end, 11, RI=obis, **fields)]


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        (register("1-0:1.8.0*198", 0, 890, RU="Wh"), 890),
        (register("01-00:01.08.00.FF", "  9.038", "00009.5"), 462),
        ([BEGIN, {"RV": 7, "RI": "1-b:2.8.0"}, {"TX": "L", "RV": 4, "RI": "1-b:1.8.0"}, {"RI": "1-b:2.8.0"}], 3000),
        ([BEGIN, END, *register("01-0B:B1.08.00*FF", 5, 6.9, CL=0.1)], 1900),
        ([BEGIN, END, *register("01-00:B2.08.00*FF", 0, 2), *register("01-00:B3.08.00*FF", 0, 1.8)], 1800),
        (register("1-0:1.8.1", 1, 2) + register("1-0:1.8.2", 5, 7), 3000),
        ([*register("1-0:1.8.1", 1, 2), BEGIN, END], 2000),
        ([BEGIN, END | {"EF": "t"}], 2000),
        (register("1-0:1.8.0", "9999000.0", "1.0001E7", RU="Wh"), 2000),
        (register("1-0:" + "0" * 30_000, 1, 2), "incomplete"),
        ([each for n in range(10) for each in register(f"1-{n}:1.8.1", 1, 2)], "mismatch"),
        ([BEGIN, END, *[{}] * 999], "invalid"),
        ([BEGIN, END | {"XX": "x" * 65_536}], "invalid"),
        (register("01-00:C3.08.00*FF", 0, 2), "incomplete"),
        (register("1-0:1.8.0", 0, 2, RU="mOhm"), "incomplete"),
        (register("1-0:1.8.0", 0, "NaN"), "incomplete"),
        ([END], "incomplete"),
        ([BEGIN, END | {"ST": "M"}], "meter-error"),
        ([BEGIN, END | {"EF": "E"}], "meter-error"),
        ([BEGIN, reading("X", 2), END], "meter-error"),
        ([BEGIN | {"EI": 1}, END | {"EI": 2}], "meter-error"),
        (register("1-0:1.8.0", 3, 1), "mismatch"),
        (register("1-0:1.8.0", 3, 10**11), "mismatch"),
        ([BEGIN, reading("B", 2), END], "mismatch"),
        ([BEGIN, reading("E", 3, 9)], "mismatch"),
    ],
)
def test_the_energy_is_that_of_the_best_register(readings, expected):
    assert judged(METER.record(*readings)) == expected


@pytest.mark.parametrize(
    ("fields", "hour", "expected"),
    [
        ({"PG": "T6"}, 20, 2000),
        ({"PG": "T9"}, 11, 2000),
        ({"PG": "T9"}, 20, "mismatch"),
        ({"PG": "T4"}, 11, "mismatch"),
        ({"PG": "T6", "ID": "T1"}, 11, "mismatch"),
        ({"PG": "T6", "MS": "M2"}, 11, "mismatch"),
        ({"PG": "T6", "IL": "MISMATCH"}, 11, "mismatch"),
    ],
)
def test_a_begin_and_an_end_must_belong_together(fields, hour, expected):
    assert judged(METER.record(BEGIN, PG="T5"), METER.record(reading("E", 3, hour), **fields)) == expected


def test_what_cannot_be_verified_is_said_to_be_so():
    other, record = Meter(), METER.record(BEGIN, END)
    assert [judged(), judged("AP;0;3;ALCV"), judged("OCMF|{")] == ["missing", "unsupported", "invalid"]
    assert judged(*other.pair(1, 3)) == "invalid"
    assert judged(*other.with_key(other.pair(1, 3))) == judged(METER.record(BEGIN, END, MS="M2")) == "key-changed"
    assert judged(other.record(BEGIN, END).replace("secp256r1", "secp192k1")) == "unsupported"
    assert verify([record], [], [], timedelta()).status == "no-key"
    begin, end = METER.pair(1, 3)
    assert judged(*METER.with_key([begin]), *other.with_key([end])) == "mismatch"


def test_no_damage_changes_the_energy_or_raises():
    chance, record = random.Random(1), METER.record(BEGIN, END)
    for _ in range(500):
        at = chance.randrange(len(record))
        damaged = record[:at] + chance.choice(["", "9", "|", '"', "{", "[]", "é", "\0", "null"]) + record[at + 1 :]
        is_payload_changed = damaged.split("|")[1:2] != record.split("|")[1:2]
        assert judged(damaged) in ("invalid", "unsupported", *([] if is_payload_changed else [2000]))


def test_the_file_holds_each_record_byte_for_byte():
    records = [METER.record(BEGIN, TT="<a> & ]]>"), METER.record(reading("C", 2)), METER.record(END, TT="0,30 €")]
    stored = [records[2].encode().hex(), *METER.with_key(records), "AP;0;3\r\n1", "\x01"]
    found = []
    for value in ElementTree.fromstring(transparency_xml(7, stored, [Meter().key])):
        data = value.find("signedData")
        text = base64.b64decode(data.text).decode() if data.get("encoding") == "base64" else data.text
        found.append((value.get("context"), text, value.findtext("publicKey")))
    assert found == [
        ("Transaction.Begin", records[0], METER.key),
        ("Transaction.End", records[2], METER.key),
        (None, records[1], METER.key),
        (None, "AP;0;3\r\n1", None),
        (None, "\x01", None),
    ]
