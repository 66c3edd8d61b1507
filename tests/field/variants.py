"""The sample values as asyncua has them."""

from datetime import UTC, datetime

from asyncua.ua import Variant, VariantType

from samples import NUMBERS, number

NAMES = "SByte Int16 Int32 Int64 Byte UInt16 UInt32 UInt64 Byte UInt16 UInt32 UInt64 Float Double".split()


def moment(*parts):
    return Variant(datetime(*parts, tzinfo=UTC), VariantType.DateTime)


VARIANTS = {
    "BOOL": Variant(True, VariantType.Boolean),
    **{kind: Variant(number(kind), VariantType[name]) for kind, name in zip(NUMBERS, NAMES, strict=True)},
    "STRING": Variant("grün", VariantType.String),
    "WSTRING": Variant("grün €", VariantType.String),
    "CHAR": Variant(ord("a"), VariantType.Byte),
    "WCHAR": Variant(ord("€"), VariantType.UInt16),
    "TIME": Variant(-1_500_000_000, VariantType.Int64),
    "LTIME": Variant(7_200_000_003_000, VariantType.Int64),
    "DATE": moment(2024, 2, 29),
    "LDATE": moment(2031, 12, 1),
    "TIME_OF_DAY": moment(1970, 1, 1, 13, 14, 15, 500_000),
    "LTIME_OF_DAY": moment(1970, 1, 1, 1, 2, 3, 250_000),
    "DATE_AND_TIME": moment(2024, 2, 29, 13, 14, 15, 500_000),
    "LDATE_AND_TIME": moment(2031, 12, 1, 1, 2, 3, 250_000),
    "3_INT": Variant([1, -2, 3], VariantType.Int16),
}


def int16(value):
    return Variant(value, VariantType.Int16)


def holds(node, variant):
    found = node.read_data_value().Value
    return (found.Value, found.VariantType) == (variant.Value, variant.VariantType)
