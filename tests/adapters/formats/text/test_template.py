import random

import pytest

from bufferscope_adapters.formats.text.block import Block, Place
from bufferscope_adapters.formats.text.template import Template, scan

#: Between them they have every kind of field, both endings, and literals of more than one step.
CASES = {
    '{a:long}:{:digits} [{b:stamp}] "{c:text}" {d:number}': '::1:80 [10:02.5] "{}" -1',
    '{a} "{b:quoted}" {c:list} {d:any}...': 'x "{}" 0.1 y and the rest',
    "a long lead {a:digits} and a long literal {b:text}": "a long lead 7 and a long literal {}",
    "{a:letters}{:spaces}| {b:here}...": "web  | {}",
}
PIECES = ['"', '\\"', "\\\\", " ", ", ", " : ", ":", "7", "x" * 31, "y" * 70, "é", "] ", "\t", ""]


def damaged(line, dice):
    line = line.format("".join(dice.choices(PIECES[7:11], k=dice.randrange(3))))
    for _ in range(dice.randrange(3)):
        at = dice.randrange(len(line) + 1)
        line = line[:at] + dice.choice(PIECES) + line[at + dice.choice([0, 0, 1, 200]) :]
    return line


def scanned(lines, templates):
    text = "".join(line + "\n" for line in lines).encode()
    cells, fits = scan(Block(text, Place("log")), templates, "abcd")
    spans = [zip(each.starts, each.ends, strict=True) for each in cells.values()]
    values = [[text[start:end] for start, end in column] for column in spans]
    return list(zip(fits.tolist(), *values, strict=True))


@pytest.mark.parametrize("first", CASES)
def test_a_line_is_read_among_many_as_it_is_alone(first):
    dice, templates = random.Random(0), [Template.spelled(text) for text in (first, *CASES)]
    others = list(CASES.values())
    lines = [damaged(dice.choice([CASES[first]] * 6 + others), dice) for _ in range(3000)]
    together = scanned(lines, templates)
    assert together == [scanned([line], templates)[0] for line in lines]
    assert {-1, 0} < {fit for fit, *_ in together}
