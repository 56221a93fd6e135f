"""The figure of every plot. Import it only once Matplotlib is known to be there."""

from typing import Any

import matplotlib
from matplotlib.figure import Figure


class PaperFigure(Figure):
    """It is saved with TrueType fonts, as many journals refuse Matplotlib's usual Type 3."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **keywords)
