"""Writes consent strings from their published layouts, sharing no code with the decoders."""

import string

ALPHABET = string.ascii_uppercase + string.ascii_lowercase + string.digits + "-_"
VENDOR = 777


def spell(bits):
    bits += "0" * (-len(bits) % 6)
    return "".join(ALPHABET[int(bits[at : at + 6], 2)] for at in range(0, len(bits), 6))


def field(members, length):
    return "".join("01"[number in members] for number in range(1, length + 1))


def ranges(ids):
    spans = []
    for number in sorted(ids):
        if spans and spans[-1][1] == number - 1:
            spans[-1][1] = number
        else:
            spans.append([number, number])
    entries = (f"0{first:016b}" if first == last else f"1{first:016b}{last:016b}" for first, last in spans)
    return f"{len(spans):012b}" + "".join(entries)


def vendor_set(ids, as_ranges):
    highest = max(ids, default=0)
    return f"{highest:016b}" + ("1" + ranges(ids) if as_ranges else "0" + field(ids, highest))


def tc_string(
    purposes=(1, 2, 4),
    vendors=(VENDOR,),
    interests=(),
    interest_vendors=(),
    restrictions=(),
    disclosed=None,
    policy=5,
    service_specific=1,
    as_ranges=False,
):
    bits = f"{2:06b}" + f"{17_900_000_000:036b}" * 2 + f"{10:012b}{1:012b}" + "0" * 30
    bits += f"{policy:06b}{service_specific}" + "0" * 13 + field(purposes, 24) + field(interests, 24)
    bits += "0" * 13 + vendor_set(vendors, as_ranges) + vendor_set(interest_vendors, as_ranges)
    bits += f"{len(restrictions):012b}"
    bits += "".join(f"{purpose:06b}{kind:02b}{ranges(ids)}" for purpose, kind, ids in restrictions)
    return spell(bits) + ("" if disclosed is None else "." + spell("001" + vendor_set(disclosed, as_ranges)))


def fibonacci(number):
    weights = [1, 2]
    while weights[-1] <= number:
        weights.append(weights[-1] + weights[-2])
    bits = ""
    for weight in reversed(weights):
        bits = "01"[weight <= number] + bits
        number -= weight * (weight <= number)
    return bits.rstrip("0") + "1"


def gpp_string(sections):
    ids = sorted(sections)
    steps = "".join("0" + fibonacci(id_ - before) for before, id_ in zip([0, *ids], ids, strict=False))
    return "~".join([spell(f"{3:06b}{1:06b}{len(ids):012b}{steps}"), *(sections[id_] for id_ in ids)])


def us_section(fields, version=1):
    """`fields` maps a two-bit field's first bit to its value."""
    return spell(f"{version:06b}" + "".join(f"{fields.get(at, 0):02b}" for at in range(6, 72, 2)))
