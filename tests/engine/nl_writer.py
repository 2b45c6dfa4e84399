"""Write .nl files for tests, as text or as binary, from records such as ("o", 2) or (0, 1.5)."""

import struct


def expression(prefix):
    """Records from prefix notation such as "o2 v0 n1.5"; a bare number is a list's length."""
    kinds = {"o": int, "v": int, "n": float, "l": int, "s": int}
    return [(w[0], kinds[w[0]](w[1:])) if w[0] in kinds else (int(w),) for w in prefix.split()]


def nl(objective="n0", variables=2, rows=(), defined=(), extra=(), header=None, order=None):
    """Variables are free. `rows` are (expression, bound record). `order` makes it binary."""
    objectives = [objective] if isinstance(objective, str) else objective
    lines = {
        1: f"{variables} {len(rows)} {len(objectives)} 0 0",
        2: "0 0", 3: "0 0", 4: "0 0 0", 5: f"0 0 {2 if order == '>' else 1} 1", 6: "0 0 0 0 0",
        7: "0 0", 8: "0 0", 9: f"{len(defined)} 0 0 0 0",
    } | (header or {})  # fmt: skip
    records = []
    for index, body in enumerate(defined, start=variables):
        records += [("V", index, 0, 0), *expression(body)]
    for index, (body, _) in enumerate(rows):
        records += [("C", index), *expression(body)]
    for index, body in enumerate(objectives):
        records += [("O", index, 0), *expression(body)]
    records += [("r",), *(bound for _, bound in rows)] * bool(rows)
    records += [("b",), *[("3",)] * variables, *extra]
    head = "\n".join([f"{'b' if order else 'g'}3 1 1 0\t# a test", *lines.values(), ""]).encode()
    return head + b"".join(_binary(each, order) if order else _text(each) for each in records)


def _text(record):
    first, *rest = record
    gap = " " * (not isinstance(first, str) or first.isdigit()) * bool(rest)
    return f"{first}{gap}{' '.join(map(str, rest))}\n".encode()


def _binary(record, order):
    content = b""
    for place, item in enumerate(record):
        if isinstance(item, str):
            content += struct.pack(order + "i", len(item)) * bool(place) + item.encode()
        else:
            code = "d" if isinstance(item, float) else "h" if record[0] == "s" else "i"
            content += struct.pack(order + code, item)
    return content


def sample(order=None):
    """min (x − 1)² + (y − 2)² + 3y with 1 ≤ x·y + x ≤ 5, using most kinds of segment."""
    return nl(
        "o54 3 o5 v2 n2 o5 o1 v1 l2 s2 n0",
        rows=[("o2 v0 v1", ("0", 1.0, 5.0))],
        defined=["o0 v0 n-1"],
        extra=[
            *[("x", 2), (0, 0.5), (1, 1.5), ("d", 1), (0, 0.0), ("k", 1), (1,)],
            *[("J", 0, 2), (0, 1.0), (1, 0.0), ("S", 4, 1, "junk"), (0, 2.5)],
            *[("G", 0, 2), (0, 0.0), (1, 3.0)],
        ],
        header={7: "2 2"},
        order=order,
    )
