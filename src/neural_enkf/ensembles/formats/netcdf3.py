"""The size that a netCDF3 header promises. The netCDF library reads a truncated file as zeros."""

import math
from pathlib import Path

TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def _padded(size: int) -> int:
    return size + -size % 4


def declared_size(path: Path) -> int:
    """Where the last value ends, or 0 if the file has another format."""
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return 0
        count_bytes, offset_bytes = 8 if magic[3] == 5 else 4, 4 if magic[3] == 1 else 8

        def number(size: int = count_bytes) -> int:
            if len(raw := file.read(size)) < size:
                raise ValueError("the header is cut short")
            return int.from_bytes(raw, "big")

        def named_items() -> range:
            number(4)  # the list's tag
            return range(number())

        def skip_name() -> None:
            file.seek(_padded(number()), 1)

        def skip_attributes() -> None:
            for _ in named_items():
                skip_name()
                file.seek(_padded(TYPE_BYTES[number(4)] * number()), 1)

        records, lengths = number(), []
        for _ in named_items():
            skip_name()
            lengths.append(number())
        skip_attributes()
        ends, per_record = [0], []
        for _ in named_items():
            skip_name()
            shape = [lengths[number()] for _ in range(number())]
            skip_attributes()
            size = TYPE_BYTES[number(4)] * math.prod(length or 1 for length in shape)
            number()  # the padded size, which overflows for large variables
            end = number(offset_bytes) + size
            if 0 in shape:  # the record dimension
                per_record.append((end, size))
            else:
                ends.append(end)
    stride = per_record[0][1] if len(per_record) == 1 else sum(_padded(size) for _, size in per_record)
    return max(ends + [end + (records - 1) * stride for end, _ in per_record if records])
