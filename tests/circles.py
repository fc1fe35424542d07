"""A contract for import-linter: files may import each other in a circle only within one folder.

Imports inside functions and under `TYPE_CHECKING` count like any other.
"""

from importlinter import Contract, ContractCheck, output


class CirclesWithinFolders(Contract):
    def check(self, graph, verbose):
        circles = circles_across_folders(graph)
        return ContractCheck(kept=not circles, metadata={"circles": circles})

    def render_broken_contract(self, check):
        for circle in check.metadata["circles"]:
            output.print_error(" -> ".join(circle), bold=False)


def circles_across_folders(graph):
    """For each import that leaves a folder and leads back to its file, the shortest such way."""

    def folder(module):
        return module if graph.find_children(module) else module.rpartition(".")[0]

    return [
        (importer, *way_back)
        for importer in sorted(graph.modules)
        for imported in sorted(graph.find_modules_directly_imported_by(importer))
        if folder(importer) != folder(imported)
        and (way_back := graph.find_shortest_chain(imported, importer))
    ]
