import importlib
from collections.abc import Callable


def lazy_exports(package: str, names_by_module: dict[str, list[str]]) -> Callable[[str], object]:
    """A package's `__getattr__` that imports a module when one of its names is first used, to keep start-up short."""

    def get(name: str) -> object:
        for module, names in names_by_module.items():
            if name in names:
                return getattr(importlib.import_module(f"{package}.{module}"), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return get
