"""Reading a report off the screen, as a person would."""

import numpy as np

from ogam_core import OnlineGAM
from pipeline.report.page import render
from pipeline.store import Checkpoint


def show(page, model: OnlineGAM, width=1280, history=()):
    page.set_viewport_size({"width": width, "height": 800})
    page.set_content(render(Checkpoint(model._learner), history, 1.7e9))


def card(page, name):
    return page.locator("figure", has=page.get_by_role("heading", name=name, exact=True))


def plain(label):
    return float(label.replace("−", "-").replace(",", "").strip("×%"))


def curve_on(plot, value=plain, line=0):
    """Points of a line, read against the labels that are showing. `value` reads a label of the y axis."""
    points = np.array(
        plot.locator(".line:not(.faint)")
        .nth(line)
        .evaluate(
            """line => [...Array(40).keys()].map(step => {
                const at = line.getPointAtLength(line.getTotalLength() * step / 39);
                const {x, y} = at.matrixTransform(line.getScreenCTM());
                return [x, y];
            })"""
        )
    )
    return read_off(plot, "x", points[:, 0]), read_off(plot, "y", points[:, 1], value)


def read_off(plot, axis, pixels, value=plain):
    labels, size = {"x": ("text[dy='18']:visible", "width"), "y": ("text[x='-6']:visible", "height")}[axis]
    boxes = [(each.bounding_box(), each.text_content()) for each in plot.locator(labels).all()]
    places = [box[axis] + box[size] / 2 for box, _ in boxes]
    return np.polyval(np.polyfit(places, [value(text) for _, text in boxes], 1), pixels)


def spilt(page):
    """The labels that leave their cards."""
    return page.eval_on_selector_all(
        "figure text:visible, figure h3",
        """all => all.filter(each => {
            const own = each.getBoundingClientRect(), card = each.closest("figure").getBoundingClientRect();
            return own.left < card.left || own.right > card.right || own.bottom > card.bottom;
        }).map(each => each.textContent)""",
    )
