"""Fill in the templates of the pages, each of which is one self-contained file."""

import base64
from pathlib import Path
from typing import Any

import jinja2

from rain.support.files import write_text
from rain.support.version import __version__


def data_url(png: Path) -> str:
    """Return a picture in a form that a page can hold."""
    return "data:image/png;base64," + base64.b64encode(png.read_bytes()).decode()


def write_page(template: str, page: Path, **values: Any) -> None:
    """Write a page from one of the files in `templates`. Any text in the values stays text."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    write_text(page, environment.get_template(template).render(version=__version__, **values))
