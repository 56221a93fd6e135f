"""Where the tests find files."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
#: A study as the first release stored it. Never edit it.
FORMAT_1 = ROOT / "tests" / "data" / "study_format_1.jsonl"
