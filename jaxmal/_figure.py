"""The Matplotlib figure that results return. Import it only when one is drawn, since Matplotlib is slow to import."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A figure that Jupyter displays without pyplot, which would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()
