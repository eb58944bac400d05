"""Rotates a log in each of the ways that logrotate does."""

import gzip
import shutil

from tests.adapters.live.rig import HEADER


def sibling(log, suffix):
    return log.with_name(log.name + suffix)


def shift_rotations(log):
    for number in range(len(list(log.parent.iterdir())), 0, -1):
        for packing in ("", ".gz"):
            if (old := sibling(log, f".{number}{packing}")).exists():
                old.rename(sibling(log, f".{number + 1}{packing}"))


def rename(log, header=HEADER):
    shift_rotations(log)
    log.rename(sibling(log, ".1"))
    log.write_text(header)


def copy_truncate(log, header=HEADER):
    shift_rotations(log)
    shutil.copy(log, sibling(log, ".1"))
    log.write_text(header)


def compress(plain):
    packed = sibling(plain, ".gz")
    packed.write_bytes(gzip.compress(plain.read_bytes()))
    shutil.copystat(plain, packed)
    plain.unlink()


def rename_and_compress(log, header=HEADER):
    rename(log, header)
    compress(sibling(log, ".1"))


ROTATIONS = [rename, copy_truncate, rename_and_compress]
