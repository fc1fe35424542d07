from itertools import pairwise

import pytest

grimp = pytest.importorskip("grimp", reason="It comes with the lint extra.")

from tests.circles import CirclesWithinFolders  # noqa: E402

PACKAGES = ["p", "p.a", "p.a.deep", "p.b"]
FILES = ["p.top", "p.a.x", "p.a.y", "p.a.deep.z", "p.b.x", "p.b.y"]


@pytest.mark.parametrize(
    ("chain", "is_kept"),
    [
        ("p.a.x p.a.y p.a.x", True),
        ("p.a p.a.x p.a", True),
        ("p.a.x p.b.x p.a.y", True),
        ("p.a.x p.b.x p.b.y p.a.x", False),
        ("p.a.x p.a.deep.z p.a.x", False),
        ("p.a.x p.top p.a.x", False),
        ("p p.a.deep.z p", False),
    ],
)
def test_a_circle_of_imports_may_not_leave_its_folder(chain, is_kept):
    graph, modules = grimp.ImportGraph(), chain.split()
    for module in PACKAGES + FILES:
        graph.add_module(module)
    for importer, imported in pairwise(modules):
        graph.add_import(importer=importer, imported=imported)
    contract = CirclesWithinFolders("circles", session_options={}, contract_options={})
    assert contract.check(graph, verbose=False).kept == is_kept
