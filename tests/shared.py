"""The public data, which is not ours to include, and lives beside the checkout if at all."""

import pytest

from tools.bench.public import PUBLIC_DATA


def public_data(*parts):
    path = PUBLIC_DATA.joinpath(*parts)
    if not path.exists():
        pytest.skip(f"needs the public data in ../shared/data/{'/'.join(parts)}")
    return path
