"""Fills HTML templates. Users' text is escaped, and figures are embedded."""

import base64
import io
from typing import Any

import jinja2
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from calib.display.tables import number


def embedded(figure: Figure | str) -> str:
    """As a PNG with a palette, which is a third of the size. Text is this, made earlier."""
    if not isinstance(figure, Figure):
        return figure
    figure.set_dpi(130)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    buffer, image = io.BytesIO(), Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
    image = image.quantize(255, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    palette = np.reshape(image.getpalette() or [], (-1, 3))
    palette[palette.min(axis=1) > 250] = 255  # The background comes out a little grey.
    image.putpalette(palette.ravel().tolist())
    image.save(buffer, "png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def fill(template: str, package: str = "calib.display", /, **values: Any) -> str:
    """A template of that package, which may extend those here."""
    pages = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(p) for p in (package, "calib.display")]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    pages.filters |= {"number": number, "embedded": embedded}
    return pages.get_template(template).render(**values)
