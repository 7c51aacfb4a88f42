"""Where the public data is: beside the checkout, if it is anywhere."""

from pathlib import Path

PUBLIC_DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
