"""HTML tables and inline SVG charts. A string is always text, so no id can become markup."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element

Point = tuple[float, float]

COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b6b6b")
RAMP = ("#f2c230", "#8ccb4a", "#35b779", "#21918c", "#31688e", "#443983", "#440154")
_LEFT, _RIGHT, _TOP, _BOTTOM = 68, 22, 10, 46
_MOST_MARKERS = 40


@dataclass(frozen=True)
class Axis:
    title: str
    low: float
    high: float
    ticks: Mapping[float, str]

    @classmethod
    def over(cls, title: str, values: Iterable[float], least_step: float = 0) -> "Axis":
        """Round ticks that enclose the values."""
        ordered = sorted(values) or [0, 1]
        low, high = ordered[0], ordered[-1]
        rough = max((high - low or abs(high) / 10 or 1) / 6, least_step)
        power = math.floor(math.log10(rough))
        step = next(s for digit in (1, 2, 5, 10) if (s := digit * 10.0**power) >= rough)
        first = math.floor(low / step)
        last = max(math.ceil(high / step), first + 1)
        decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
        ticks = {at * step: f"{at * step:,.{decimals}f}" for at in range(first, last + 1)}
        return cls(title, first * step, last * step, ticks)

    @classmethod
    def of_names(cls, title: str, names: Sequence[str]) -> "Axis":
        """The names stand at 0, 1, 2 and so on."""
        return cls(title, -0.5, len(names) - 0.5, dict(enumerate(names)))

    def share(self, value: float) -> float:
        return (value - self.low) / (self.high - self.low)


class Chart:
    def __init__(self, title: str, x: Axis, y: Axis, size: tuple[int, int] = (480, 300)) -> None:
        self.title, self.x, self.y = title, x, y
        self.width, self.height = size
        self.svg = tag("svg", viewBox=f"0 0 {self.width} {self.height}", aria_label=title)
        self.legend = tag("div", class_="legend")
        (left, bottom), (right, top) = self._at((x.low, y.low)), self._at((x.high, y.high))
        for value, label in y.ticks.items():
            _, level = self._at((x.low, value))
            self.svg.append(tag("path", d=f"M{left} {level}H{right}", class_="grid"))
            self.svg.append(tag("text", label, x=left - 6, y=level + 4, text_anchor="end"))
        for value, label in x.ticks.items():
            across, _ = self._at((value, y.low))
            self.svg.append(tag("text", label, x=across, y=bottom + 17))
        self.svg.append(tag("text", x.title, x=(left + right) / 2, y=self.height - 6))
        self.svg.append(tag("text", y.title, x=-(top + bottom) / 2, y=12, transform="rotate(-90)"))

    def lines(self, series: Mapping[str, Sequence[Point]]) -> "Chart":
        for number, (name, points) in enumerate(series.items()):
            color = COLORS[number % len(COLORS)]
            self.svg.append(tag("polyline", points=self._path(points), stroke=color))
            marked = points if len(points) <= _MOST_MARKERS else []
            self.dots(name, color, [(point, f"{name}: {point[1]:.4f}") for point in marked])
        return self

    def dots(self, name: str, color: str, points: Iterable[tuple[Point, str]]) -> None:
        """Each point comes with the text to show when the pointer is on it."""
        for point, hint in points:
            x, y = self._at(point)
            self.svg.append(tag("circle", tag("title", hint), cx=x, cy=y, r=3, fill=color))
        self.legend.append(tag("span", tag("i", style=f"background:{color}"), name))

    def guide(self, name: str, start: Point, end: Point) -> None:
        self.svg.append(tag("polyline", points=self._path([start, end]), class_="guide"))
        self.legend.append(tag("span", tag("i", class_="guide"), name))

    def figure(self) -> Element:
        return tag("figure", tag("figcaption", self.title), self.svg, self.legend)

    def _path(self, points: Iterable[Point]) -> str:
        return " ".join(f"{x},{y}" for x, y in map(self._at, points))

    def _at(self, point: Point) -> Point:
        x = _LEFT + self.x.share(point[0]) * (self.width - _LEFT - _RIGHT)
        y = _TOP + (1 - self.y.share(point[1])) * (self.height - _TOP - _BOTTOM)
        return round(x, 1), round(y, 1)


def tag(name: str, /, *children: Element | str, **attributes: object) -> Element:
    """An attribute's underscores become hyphens, and a last one is dropped, as in `class_`."""
    element = Element(
        name, {key.rstrip("_").replace("_", "-"): str(value) for key, value in attributes.items()}
    )
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + child
        else:
            element.text = (element.text or "") + child
    return element


def table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> Element:
    head = tag("thead", tag("tr", *(tag("th", header, scope="col") for header in headers)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="table")
