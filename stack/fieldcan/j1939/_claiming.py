"""Address claiming of J1939-81. No I/O.

An ECU broadcasts its NAME from the address that it wants, and has won if no lower NAME claims the same address within
250 ms. It defends the address whenever a higher NAME claims it. A loser that is arbitrary-address capable tries a free
address of 128..247; any other says "cannot claim", which is a claim from address 254, and stays silent.
"""

import dataclasses
import math
from collections import deque

from fieldcan._frame import Frame
from fieldcan.j1939._identifier import MAX_ADDRESS, NULL_ADDRESS, PGN_ADDRESS_CLAIMED, make_identifier
from fieldcan.j1939._name import Name

CONTENTION_S = 0.25
ARBITRARY_ADDRESSES = range(128, 248)
MAX_NAMES_WITHOUT_ADDRESS = 256
# A rival that ignores this many defences within a second is never going to yield.
_MAX_DEFENCES = 10
_MISUSE_REPLY_INTERVAL_S = 5.0


class AddressTable:
    """Who is who. The latest claim counts: after a contest the winner speaks last, and a replaced ECU not at all."""

    def __init__(self) -> None:
        self.names: dict[int, Name] = {}
        self.without_address: list[Name] = []

    def address_of(self, name: Name) -> int | None:
        return next((address for address, holder in self.names.items() if holder == name), None)

    def record(self, address: int, name: Name) -> None:
        if self.names.get(address) == name:
            return
        self.names = {held: holder for held, holder in self.names.items() if holder != name}
        self.without_address = [other for other in self.without_address if other != name]
        if address <= MAX_ADDRESS:
            self.names[address] = name
        else:
            self.without_address = [*self.without_address, name][-MAX_NAMES_WITHOUT_ADDRESS:]


class Claimer:
    """One ECU's side of the procedure. Each method returns the frames to send; call `poll` at `deadline_s`."""

    def __init__(self, name: Name, address: int, table: AddressTable) -> None:
        if not 0 <= address <= MAX_ADDRESS:
            raise ValueError(f"a J1939 address is 0..{MAX_ADDRESS}, not {address}")
        self.name = name
        self.wanted = address
        self.address: int | None = None
        """The address once it is won."""
        self.defeated = False
        self.deadline_s = math.inf
        self._table = table
        self._running = False
        self._lost: set[int] = set()
        self._avoided: set[int] = set()
        self._defences: deque[tuple[Name, float]] = deque(maxlen=_MAX_DEFENCES)
        self._misuse_quiet_until_s = -math.inf

    def start(self, now_s: float) -> list[Frame]:
        self._running = True
        self._lost.clear()
        return self._claim(self.wanted, now_s)

    def stop(self) -> None:
        """The bus is gone. Anybody may take the address meanwhile, so `start` has to win it again."""
        self._running = self.defeated = False
        self.address, self.deadline_s = None, math.inf

    def poll(self, now_s: float) -> list[Frame]:
        if now_s < self.deadline_s:
            return []
        self.deadline_s = math.inf
        if self.defeated:
            return [self._announcement(NULL_ADDRESS)]
        self.address = self.wanted
        self._lost.clear()
        return []

    def on_claim(self, address: int, rival: Name, now_s: float) -> list[Frame]:
        if not self._running or self.defeated or address != self.wanted or rival == self.name:
            return []
        if int(self.name) < int(rival) and not self._is_stubborn(rival, now_s):
            return [self._announcement(address)]
        self._lost.add(address)
        if self.name.arbitrary_address_capable and (free := self._free_address()) is not None:
            return self._claim(free, now_s)
        self.address, self.defeated = None, True
        self.deadline_s = now_s + self._cannot_claim_delay_s()
        return []

    def on_request(self, now_s: float) -> list[Frame]:
        """Somebody asks for the address claims."""
        if self.defeated:
            self.deadline_s = min(self.deadline_s, now_s + self._cannot_claim_delay_s())
        return [self._announcement(self.wanted)] if self._running and not self.defeated else []

    def on_command(self, data: bytes, now_s: float) -> list[Frame]:
        """A Commanded Address message: a NAME, and the address that this ECU is to take."""
        if not self._running or len(data) < 9 or data[:8] != bytes(self.name) or data[8] > MAX_ADDRESS:
            return []
        return self._claim(data[8], now_s)

    def on_misuse(self, now_s: float) -> list[Frame]:
        """Another ECU sends from this one's address without having claimed it."""
        if self.address is None or now_s < self._misuse_quiet_until_s:
            return []
        self._misuse_quiet_until_s = now_s + _MISUSE_REPLY_INTERVAL_S
        return [self._announcement(self.address)]

    def on_twin(self, identity_number: int, now_s: float) -> list[Frame]:
        """Another ECU answers this one's claim with the very same NAME. Take another NAME, and leave it the address."""
        self.name = dataclasses.replace(self.name, identity_number=identity_number)
        return self.avoid(self.wanted, now_s) or self._claim(self.wanted, now_s)

    def avoid(self, address: int, now_s: float) -> list[Frame]:
        """Leave an address to an ECU that will not contest it, if there is another to take."""
        self._avoided.add(address)
        if address != self.wanted or (free := self._free_address()) is None:
            return []
        self.wanted = free
        return self._claim(free, now_s) if self._running else []

    def _claim(self, address: int, now_s: float) -> list[Frame]:
        self.wanted, self.address, self.defeated = address, None, False
        self.deadline_s = now_s + CONTENTION_S
        self._defences.clear()
        return [self._announcement(address)]

    def _is_stubborn(self, rival: Name, now_s: float) -> bool:
        recent = sum(name == rival and now_s - time_s < 1 for name, time_s in self._defences)
        self._defences.append((rival, now_s))
        return recent == _MAX_DEFENCES

    def _free_address(self) -> int | None:
        free = set(ARBITRARY_ADDRESSES) - self._lost - self._avoided - self._table.names.keys()
        return min(free, key=lambda address: (address - self.wanted) % 256, default=None)

    def _cannot_claim_delay_s(self) -> float:
        # All losers send from address 254, and would garble each other if they began together. 0 to 153 ms.
        return sum(bytes(self.name)) % 256 * 0.0006

    def _announcement(self, address: int) -> Frame:
        return Frame(make_identifier(PGN_ADDRESS_CLAIMED, address), bytes(self.name), extended=True)
