from typing import Self


class Closing:
    """`with` for a class that is ready once it is made. No ABC, since users' subclasses may bring a metaclass."""

    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
