"""Where the compendium's inputs are."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RAW = ROOT / "data" / "raw"
PUBLISHED = ROOT / "data" / "published"
RECORD = ROOT / "data" / "results"
