#!/usr/bin/env python3
"""Draw the peer comparison's output, from standard input, as an SVG chart on standard output."""
import math, sys

ROW, LEFT, WIDTH, TOP = 26, 130, 540, 44
LOWEST, HIGHEST = 0.02, 1000


def x(ratio):
    return LEFT + WIDTH * math.log(min(max(ratio, LOWEST), HIGHEST) / LOWEST) / math.log(HIGHEST / LOWEST)


rows = [(words[0], float(words[-1])) for words in map(str.split, sys.stdin) if "ours" in words]
if not rows:
    sys.exit("there are no workloads on standard input")
bottom = TOP + ROW * len(rows)
print(f'<svg xmlns="http://www.w3.org/2000/svg" width="700" height="{bottom + 28}" font-family="sans-serif" font-size="13">')
print('<rect width="100%" height="100%" fill="white"/>')
print(f'<text x="{LEFT}" y="24" font-weight="bold">The peer\'s time divided by ours (log scale)</text>')
for tick in (1, 10, 100, 1000):
    print(f'<path d="M{x(tick):.0f} {TOP - 6}V{bottom}" stroke="{"#444" if tick == 1 else "#ddd"}"/>')
    print(f'<text x="{x(tick):.0f}" y="{bottom + 18}" text-anchor="middle">{tick}×</text>')
for at, (name, ratio) in enumerate(rows):
    y, (start, end) = TOP + ROW * at, sorted([x(1), x(ratio)])
    print(f'<text x="{LEFT - 8}" y="{y + 14}" text-anchor="end">{name}</text>')
    print(f'<rect x="{start:.0f}" y="{y}" width="{max(end - start, 1):.0f}" height="18" fill="#2a6f97"/>')
    print(f'<text x="{end + 6:.0f}" y="{y + 14}">{ratio:.3g}×</text>')
print("</svg>")
