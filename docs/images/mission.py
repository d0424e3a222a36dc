"""Makes the picture of the first tutorial, from its report: python docs/images/mission.py"""

import base64
import io
import re
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
TITLES = ("Errors by ecliptic latitude", "Parallax errors", "Angular power", "Parallax bias")
WIDTH, HEIGHT = 720, 450


def compose(report: Path) -> None:
    sheet, html = Image.new("RGB", (2 * WIDTH, 2 * HEIGHT)), report.read_text(encoding="utf-8")
    for k, title in enumerate(TITLES):
        (data, *_) = re.findall(f'<img alt="{title}[^>]*base64,([^"]*)"', html)
        picture = Image.open(io.BytesIO(base64.b64decode(data))).resize((WIDTH, HEIGHT), Image.LANCZOS)
        sheet.paste(picture, (k % 2 * WIDTH, k // 2 * HEIGHT))
    sheet.save(DOCS / "images" / "mission.png", optimize=True)


if __name__ == "__main__":
    sys.path.append(str(DOCS))
    from examples import outputs

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        list(outputs(DOCS / "tutorial-mission.md"))
        compose(Path("design.html"))
