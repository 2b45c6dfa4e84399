"""Folders as another release or a faulty engine would have committed them."""

import json
from contextlib import contextmanager
from pathlib import Path

from sweep.store.folder import Folder
from sweep.store.inspection import inspect
from sweep.store.transaction import Store


def manifest_of(folder):
    return json.loads(Path(folder, "manifest.json").read_text())


@contextmanager
def transaction_in(folder):
    found = inspect(Folder(folder))
    with Store(found.folder, found.committed).transaction() as transaction:
        yield transaction


def commit_keys(folder, **keys):
    with transaction_in(folder) as transaction:
        transaction.update(**keys)


def commit_versions(folder, **versions):
    commit_keys(folder, engine=manifest_of(folder)["engine"] | versions)
