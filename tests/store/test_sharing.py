import pytest

from app.model.errors import InputError
from app.store import embedded
from app.store.sharing import shared_urls


def test_each_running_store_is_joined_on_its_own(stores, tmp_path):
    assert shared_urls(stores.folder, None, None) == (stores.postgres.url, stores.valkey.url)
    assert shared_urls(tmp_path, None, None) == (None, None)
    with embedded.valkey(tmp_path) as valkey:
        outside = stores.postgres.url
        assert shared_urls(tmp_path, outside, None) == (outside, valkey.url)
        with pytest.raises(InputError, match=r"DRIFTCHARGE_DATABASE_URL: .* set its URL here too"):
            shared_urls(tmp_path, None, None)
