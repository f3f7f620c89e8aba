"""Give each reader damaged files, under a cap on CPU time and memory: `capped_readers.py FOLDER CASES [NAME...]`.

It prints a line for each fault, and names each case on standard error first, since the cap on time kills it.
The folder `tests` must be in PYTHONPATH.
"""

import logging
import re
import resource
import signal
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
from samples import samples
from stored_samples import stored_samples

from rpstream.errors import InputError

SECONDS, BYTES = 5, 2**30  # for a case, beyond what the imports take

NUMBER = re.compile(rb"(?<![\w.\"'])-?\d+\.\d+(?:e-?\d+)?")
WORDS = b"", b"abc", b"nan", b"-inf", b"1e999", b"9" * 5000, b"0", b"-1", b"#N/A", b"\0", b"\xff", b'"', b"1e-320"


def changed_bytes(content, rng):
    """Mostly those that are not zero, as the rest is padding."""
    result = np.frombuffer(content, np.uint8).copy()
    places = rng.choice(np.flatnonzero(result[: rng.choice([200, len(result)])]), rng.integers(1, 5))
    result[places] = rng.integers(256, size=len(places))
    return result.tobytes()


def cut(content, rng):
    return content[: rng.integers(len(content))]


def spliced(content, rng):
    """A part is left out, zeroed or repeated."""
    start, stop = sorted(rng.integers(len(content), size=2))
    part = content[start:stop]
    return content[:start] + [b"", bytes(len(part)), part * 3][rng.integers(3)] + content[stop:]


def wrong_number(content, rng):
    """The ends of a table are the likeliest to be taken for something else."""
    if not (numbers := list(NUMBER.finditer(content))):
        return changed_bytes(content, rng)
    number = numbers[rng.choice([0, 1, -2, -1, rng.integers(len(numbers))]) % len(numbers)]
    return content[: number.start()] + WORDS[rng.integers(len(WORDS))] + content[number.end() :]


def fault(sample, path, sound, damage):
    try:
        result = sample.read(path)
    except InputError as error:
        return None if str(path.parent) in str(error) and "\n" not in str(error) else f"a poor refusal: {error!r}"
    except Exception as error:
        return repr(error)
    wrong = np.count_nonzero(result != sound) if result.shape == sound.shape else np.inf
    if sample.has_checksum and wrong:
        return "damage to a file with a checksum changed the result"
    if sample.has_rows and damage is wrong_number and wrong > 1:
        return "one wrong number changed or dropped others"
    return None


def main(folder, cases, names):
    logging.disable()
    warnings.simplefilter("ignore")
    every = samples(folder) | stored_samples(folder)
    files = {name: one for name, one in every.items() if name in names or not names}
    sound = {}
    for name, sample in files.items():
        (folder / name).write_bytes(sample.content)
        sound[name] = sample.read(folder / name)
        assert len(sound[name]) and np.isfinite(sound[name]).all(), name
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + BYTES,) * 2)
    damages = changed_bytes, cut, spliced, wrong_number
    for name, sample in files.items():
        for case in range(cases):
            damage, rng = damages[case % len(damages)], np.random.default_rng([zlib.crc32(name.encode()), case])
            (folder / name).write_bytes(damage(sample.content, rng))
            print(label := f"{name}, case {case}, {damage.__name__}", file=sys.stderr, flush=True)
            signal.setitimer(signal.ITIMER_PROF, SECONDS)
            if found := fault(sample, folder / name, sound[name], damage):
                print(f"{label}: {found:.300}", flush=True)
    signal.setitimer(signal.ITIMER_PROF, 0)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
