"""Writes the API reference from the docstrings: python -m tools.reference FOLDER"""

import importlib
import sys
from pathlib import Path
from types import ModuleType

ROOT = Path(__file__).resolve().parents[1]


def public_packages() -> list[ModuleType]:
    """Those with a stub, which lists their public names."""
    folders = sorted(
        stub.parent.relative_to(top) for top in (ROOT / "stack", ROOT / "gateway") for stub in top.rglob("__init__.pyi")
    )
    return [importlib.import_module(".".join(folder.parts)) for folder in folders]


def write_reference(folder: Path) -> None:
    import pdoc.doc
    import pdoc.doc_pyi
    import pdoc.render

    pdoc.doc_pyi.include_typeinfo_from_stub_files = lambda _: None  # ours only list names
    pdoc.render.configure(show_source=False)
    modules = {}
    for package in public_packages():
        vars(package).update({name: getattr(package, name) for name in package.__all__})  # they load lazily
        for name in package.__all__:
            if isinstance(member := getattr(package, name), type) and issubclass(member, tuple):
                member.__new__.__module__ = member.__module__  # where a NamedTuple's annotations are looked up
        modules[package.__name__] = pdoc.doc.Module(package)
    for name, module in modules.items():
        (page := folder / f"{name.replace('.', '/')}.html").parent.mkdir(parents=True, exist_ok=True)
        page.write_text(pdoc.render.html_module(module, modules), "utf-8")
    (folder / "index.html").write_text(pdoc.render.html_index(modules), "utf-8")
    (folder / "search.js").write_text(pdoc.render.search_index(modules), "utf-8")


if __name__ == "__main__":
    write_reference(Path(sys.argv[1]))
    print(f"wrote {Path(sys.argv[1], 'index.html')}")
