from abc import ABC, abstractmethod
from typing import Self


class Face(ABC):
    """Turns one or more sensors into a protocol. It knows them only as `Sensor`, alive or not, and never blocks
    the event loop. A face that takes writes has a constructor argument `read_only`."""

    @abstractmethod
    async def start(self) -> None:
        """Begin to serve. Raises `ConfigError` if its port, file or address cannot be had."""

    @abstractmethod
    async def close(self) -> None: ...

    @property
    @abstractmethod
    def location(self) -> str:
        """Where clients find it once started, such as `tcp://127.0.0.1:4001`."""

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
