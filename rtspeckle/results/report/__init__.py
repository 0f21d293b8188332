"""A run as one self-contained HTML page, with its plots beside it as PNG files."""

from pathlib import Path


def write_report(folder: Path, page: Path | None = None) -> Path:
    """Write the report of the run in `folder` and return its path, by default `report.html` there.

    The plots go to `plots/` in the run folder, or for another `page` to `<name>-plots/` beside it.
    """
    from rtspeckle.results.report.page import write_page  # Matplotlib is slow to import.

    folder = Path(folder)
    if page is None:
        return write_page(folder, folder / "report.html", folder / "plots")
    return write_page(folder, page, page.with_name(f"{page.stem}-plots"))
