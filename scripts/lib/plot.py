"""The latency plot, as SVG."""

import math

COLOURS = ["#0b66c3", "#0f766e", "#c2410c", "#6b7280"]
DECADES = {10: "10 µs", 100: "100 µs", 1000: "1 ms", 10_000: "10 ms", 100_000: "100 ms"}


def latency_svg(columns, lines):
    """`lines` maps each label to its microseconds, one for each column."""
    x = lambda column: 100 + 150 * column
    y = lambda microseconds: round(300 - 62 * (math.log10(min(max(microseconds, 10), 100_000)) - 1))
    parts = ['<rect width="600" height="340" fill="#fff"/>']
    for value, label in DECADES.items():
        parts.append(f'<path d="M70 {y(value)}H580" stroke="#ddd"/><text x="62" y="{y(value) + 4}" text-anchor="end">{label}</text>')
    parts += [f'<text x="{x(column)}" y="324" text-anchor="middle">{label}</text>' for column, label in enumerate(columns)]
    for number, ((label, values), colour) in enumerate(zip(lines.items(), COLOURS)):
        points = " ".join(f"{x(column)},{y(value)}" for column, value in enumerate(values))
        parts.append(f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2.5"/>')
        parts.append(f'<text x="{70 + 260 * (number // 2)}" y="{18 + 16 * (number % 2)}" fill="{colour}">{label}</text>')
    return '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 600 340" width="600" font-family="sans-serif" font-size="12">\n' + "\n".join(parts) + "\n</svg>\n"
