"""Draws docs/performance.svg from the first table of docs/performance.md: each ratio that has a target."""

import math
from html import escape
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"
LEFT, DOUBLING, ROW, TOP = 470, 42, 30, 56
# The axis runs from a quarter of the peer to 512 times the peer.
POWERS = range(-2, 10)


def ratios(section: str) -> list[tuple[str, float, float]]:
    """Each row's name, how many times better than its peer it is, and how many it should be."""
    found = []
    for line in section.splitlines():
        match [cell.strip() for cell in line.split("|")]:
            case ["", work, _, peer, ratio, target, _, ""] if target.endswith("x"):
                sign, bound = target.rstrip("x").split()
                power = 1 if sign == ">=" else -1
                found.append((f"{work} ({peer.rsplit(' ', 1)[0]})", float(ratio) ** power, float(bound) ** power))
    return found


def place(ratio: float) -> int:
    return LEFT + round(DOUBLING * (min(max(math.log2(ratio), POWERS[0]), POWERS[-1]) - POWERS[0]))


def draw(rows: list[tuple[str, float, float]]) -> str:
    bottom, even = TOP + ROW * len(rows), place(1)
    shapes = [
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="22" font-size="14">How many times better than the peer. The red mark is the target.</text>',
    ]
    for power in POWERS:
        x, shade = place(2**power), "black" if power == 0 else "#ddd"
        shapes.append(f'<path d="M{x} {TOP - 6}V{bottom}" stroke="{shade}"/>')
        shapes.append(f'<text x="{x}" y="{TOP - 12}" text-anchor="middle">{2**power:g}</text>')
    for index, (name, ratio, target) in enumerate(rows):
        y = TOP + ROW * index
        shapes.append(f'<text x="{LEFT - 10}" y="{y + 17}" text-anchor="end">{escape(name)}</text>')
        shapes.append(f'<path d="M{even} {y + 13}H{place(ratio)}" stroke="#1f5fa8" stroke-width="14"/>')
        shapes.append(f'<path d="M{place(target)} {y + 2}v22" stroke="#d22" stroke-width="2"/>')
        shapes.append(f'<text x="{max(even, place(ratio), place(target)) + 6}" y="{y + 17}">{ratio:.3g}</text>')
    size = f'width="{place(2 ** POWERS[-1]) + 50}" height="{bottom + 10}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="11">'
    return "\n".join([opening, *shapes, "</svg>\n"])


if __name__ == "__main__":
    first_section = (DOCS / "performance.md").read_text().split("\n## ")[0]
    (DOCS / "performance.svg").write_text(draw(ratios(first_section)))
