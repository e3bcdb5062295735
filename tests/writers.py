"""Small writers of the formats that no installed library writes, from their published layouts."""

import struct

import numpy as np


def bci2000(path, counts, states=None, *, rate="500Hz", gains=None, offsets=None, names=(), dtype="int16"):
    """`states` maps a name to (bits, values). They are packed with no gaps, by Python's big integers."""
    states, width = states or {}, counts.shape[1]
    lines, packed, bit = ["[ State Vector Definition ] "], [0] * len(counts), 0
    for name, (bits, values) in states.items():
        lines.append(f"{name} {bits} 0 {bit // 8} {bit % 8}")
        packed = [vector | int(value) << bit for vector, value in zip(packed, values, strict=True)]
        bit += bits
    n_bytes = bit // 8 + 1
    lines += [
        "[ Parameter Definition ] ",
        f"Source int SamplingRate= {rate} 256 1 % // rate",
        f"Source floatlist SourceChGain= {width} {' '.join(gains or ['1'] * width)} 0.003 % % // gain",
        f"Source floatlist SourceChOffset= {width} {' '.join(offsets or ['0'] * width)} 0 % %",
        f"Source list ChannelNames= {len(names)} {' '.join(names)} // names",
    ]
    body = "\r\n".join(lines) + "\r\n\r\n"
    first = (
        f"BCI2000V= 1.1 HeaderLen= @@@@@@ SourceCh= {width} StatevectorLen= {n_bytes} DataFormat= {dtype}\r\n"
    )
    header = first.replace("@@@@@@", f"{len(first) + len(body):6}") + body
    rows = zip(counts.astype(dtype), packed, strict=True)
    path.write_bytes(
        header.encode() + b"".join(row.tobytes() + v.to_bytes(n_bytes, "little") for row, v in rows)
    )
    return path


def gdf(path, microvolts, names, sfreq, events=()):
    """Version 2, float32, one record a second. `events` are (sample from 1, code, samples)."""
    width, head = len(names), bytearray(256)
    head[:8] = b"GDF 2.20"
    struct.pack_into("<H", head, 184, width + 1)
    struct.pack_into("<qIIH", head, 236, len(microvolts) // sfreq, 1, 1, width)
    block = bytearray(256 * width)
    block[: 16 * width] = b"".join(name.encode().ljust(16) for name in names)
    fields = [(102, "H", 4275), (104, "d", -1), (112, "d", 1), (120, "d", -1), (128, "d", 1)]
    for offset, code, value in [*fields, (216, "I", sfreq), (220, "I", 16)]:
        struct.pack_into(f"<{width}{code}", block, offset * width, *[value] * width)
    records = microvolts.reshape(-1, sfreq, width).transpose(0, 2, 1).astype("<f4").tobytes()
    at, codes, lengths = np.reshape(events, (-1, 3)).T
    table = b"\3" + len(at).to_bytes(3, "little") + struct.pack("<f", sfreq)
    table += b"".join(
        a.astype(t).tobytes() for a, t in [(at, "<u4"), (codes, "<u2"), (0 * at, "<u2"), (lengths, "<u4")]
    )
    path.write_bytes(head + block + records + table)
    return path


def xdf(path, streams):
    """Each stream is (name, type, rate, channel names, unit, stamps, values, clock offset)."""

    def chunk(tag, number, content):
        return b"\4" + struct.pack("<IHI", len(content) + 6, tag, number) + content

    stored = b"XDF:"
    for number, (name, kind, rate, names, unit, stamps, values, offset) in enumerate(streams, 1):
        channels = "".join(f"<channel><label>{n}</label><unit>{unit}</unit></channel>" for n in names)
        header = (
            f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(names)}</channel_count>"
            f"<nominal_srate>{rate}</nominal_srate><channel_format>double64</channel_format>"
            f"<desc><channels>{channels}</channels></desc></info>"
        )
        stored += chunk(2, number, header.encode())
        for part in np.array_split(np.column_stack([stamps, values]).astype("<f8"), 4):
            stored += chunk(
                3,
                number,
                b"\4" + struct.pack("<I", len(part)) + b"".join(b"\x08" + r.tobytes() for r in part),
            )
        stored += b"".join(
            chunk(4, number, struct.pack("<dd", time, offset)) for time in (stamps[0], stamps[-1])
        )
    path.write_bytes(stored)
    return path


def brainvision(path, microvolts, names, sfreq, events=None):
    import pybv

    pybv.write_brainvision(
        data=microvolts.T * 1e-6,
        sfreq=sfreq,
        ch_names=list(names),
        fname_base=path.stem,
        folder_out=path.parent,
        events=events,
        resolution=1.0,
    )
    return path


def edf(path, signals, annotations=(), kind="Edf"):
    """Each signal is (name, unit, rate, values). Whole numbers within 16 bits are stored exactly."""
    import edfio

    limits = {"physical_range": (-32768, 32767), "digital_range": (-32768, 32767)}
    made = [
        getattr(edfio, f"{kind}Signal")(values, rate, label=name, physical_dimension=unit, **limits)
        for name, unit, rate, values in signals
    ]
    getattr(edfio, kind)(made, annotations=[edfio.EdfAnnotation(*note) for note in annotations]).write(path)
    return path


def persyst(path, counts, names, sfreq):
    """One count is a microvolt."""
    counts.astype("<i2").tofile(path.with_suffix(".dat"))
    channels = "".join(f"{name}={number}\n" for number, name in enumerate(names, 1))
    path.write_text(
        f"[FileInfo]\nFile={path.stem}.dat\nFileType=Interleaved\nSamplingRate={sfreq}\nHeaderLength=0\n"
        f"Calibration=1\nWaveformCount={len(names)}\nDataType=0\n[ChannelMap]\n{channels}[Patient]\nSex=m\nHand=r\n"
        "BirthDate=01/02/80\nTestDate=01/02/2020\nTestTime=10:00:00\n[Comments]\n1.0,0.5,0,100,go\n"
    )
