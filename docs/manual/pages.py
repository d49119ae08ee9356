"""Which pages the manual has."""

from pathlib import Path

from . import reference
from .gallery import gallery

ROOT = Path(__file__).resolve().parents[2]
ALL = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MADE_FROM_THE_CODE = {
    ROOT / "docs" / "api.md": reference.functions,
    ROOT / "docs" / "observers.md": reference.observers,
    ROOT / "docs" / "types.md": reference.types,
    ROOT / "docs" / "commands.md": reference.commands,
    ROOT / "docs" / "gallery.md": gallery,
}
