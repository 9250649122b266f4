"""Write the page and its figures."""

import base64
import re
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from sweep.analysis.drawing import encode
from sweep.analysis.report.sections import Sections
from sweep.errors import StoreError
from sweep.store.files import write_atomically
from sweep.store.reader import Results

# Only these are ever removed: users may keep files of their own in figures/.
OWN_FIGURE = re.compile(
    r"(exactness-map|outcomes|intervals|gap|convergence|cost|theory|objective|case-[0-9a-f]{20})\.(png|pdf)"
)


def _write(path: Path, content: bytes) -> None:
    write_atomically(path, lambda file: file.write(content))


def write_report(results: Results, all_studies: bool = False) -> Path:
    sections = list(Sections(results, all_studies))
    files = {
        f"{picture.name}.{form}": content
        for section in sections
        for part in (section, *section.children)
        for picture in part.pictures
        for form, content in encode(picture.figure).items()
    }
    templates = Environment(
        loader=PackageLoader("sweep.analysis.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    page = templates.get_template("report.html").render(
        name=results.latest.name,
        sections=sections,
        embedded=lambda name: base64.b64encode(files[f"{name}.png"]).decode(),
    )
    folder, path = results.folder.path / "figures", results.folder.path / "report.html"
    for name, content in files.items():
        _write(folder / name, content)
    _write(path, page.encode(errors="backslashreplace"))
    try:
        for old in folder.glob("*"):
            if OWN_FIGURE.fullmatch(old.name) and old.name not in files:
                old.unlink(missing_ok=True)
    except OSError as error:
        raise StoreError.at(folder, error) from None
    return path
