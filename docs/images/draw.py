"""Draw the lessons' pictures. Follow them all in one folder, then: python docs/images/draw.py FOLDER [NAME...]"""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image, ImageChops

HERE = Path(__file__).parent
WIDTH, HEIGHT, MARGIN = 900, 2400, 16
# Each picture is of a page, with only the parts that a CSS selector picks.
PICTURES = {
    "report": ("lakeside/report.html", "h1, #summary > p:first-child, #cases figure"),
    "forecast": ("lakeside/report.html", "#forecast figure"),
    "nets": ("lakeside/report.html", "#scenarios > .caution + .scroll, #scenarios figure.tall"),
    "lingering": ("lingering/report.html", "#cases figure"),
    "budget": ("country/index.html", "#budget ~ figure.tall"),
    "map": ("country/index.html", ".maps > :first-child, .maps > :last-child, .outlines"),
}


def photograph(page: Path, parts: str) -> Image.Image:
    hidden = f"body :not(:is({parts}), :is({parts}) *, :has(:is({parts})))"
    style = f"<style>{hidden} {{ display: none !important }} body, section {{ border: 0; background: white }}</style>"
    with tempfile.TemporaryDirectory() as folder:
        copy, shot = Path(folder, "page.html"), Path(folder, "shot.png")
        copy.write_text(page.read_text(encoding="utf-8").replace("</head>", f"{style}</head>"), encoding="utf-8")
        options = ["--headless", "--no-sandbox", "--hide-scrollbars", f"--window-size={WIDTH},{HEIGHT}"]
        subprocess.run(["chromium", *options, f"--screenshot={shot}", copy.as_uri()], check=True, capture_output=True)
        whole = Image.open(shot).convert("RGB")
    left, top, right, bottom = ImageChops.difference(whole, Image.new("RGB", whole.size, "white")).getbbox()
    return whole.crop((max(left - MARGIN, 0), max(top - MARGIN, 0), min(right + MARGIN, WIDTH), bottom + MARGIN))


def save(picture: Image.Image, name: str) -> None:
    picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(HERE / f"{name}.png", optimize=True)


if __name__ == "__main__":
    results = Path(sys.argv[1])
    for name in sys.argv[2:] or PICTURES:
        file, selector = PICTURES[name]
        save(photograph(results / file, selector), name)
    for name in ("elasticities", "nets_by_patch"):
        save(Image.open(results / f"{name}.png"), name)
