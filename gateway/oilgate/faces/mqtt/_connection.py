"""One connection to the broker, by paho on threads of its own.

It is never reopened. The next connection is a new client, so that the outbox alone decides what is sent again.
"""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from paho.mqtt.client import Client, DisconnectFlags
from paho.mqtt.enums import CallbackAPIVersion, LogLevel, MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode

from oilgate._errors import OilgateError
from oilgate.faces.mqtt._access import Access
from oilgate.faces.mqtt._causes import of_error, of_hang_up, of_reason

MAX_IN_FLIGHT = 20
CONNECT_TIMEOUT_S = 30.0
CONFIRM_TIMEOUT_S = 60.0
UNSUPPORTED_VERSION = 132
_LARGEST_PACKET_BYTES = 1 << 28


class BrokerError(OilgateError):
    """The connection could not be made, or is of no more use."""


class OldBroker(BrokerError):
    """It says that it does not speak this version of MQTT."""


class Unanswered(BrokerError):
    """It took the connection and gave no answer, as some brokers do to a version that they do not know."""


class Message(NamedTuple):
    topic: str
    payload: str
    retain: bool = False

    @property
    def size_bytes(self) -> int:
        """Of its packet in MQTT 5: type, length, the topic with its length, packet ID, no properties, payload."""
        length = 2 + len(self.topic.encode()) + 2 + 1 + len(self.payload.encode())
        return 1 + -(-length.bit_length() // 7) + length


def dial(client: Client, access: Access, keepalive_s: int, **options: Any) -> None:
    """Blocks until the socket is open. Raises `OSError` or `ValueError`."""
    if access.username:
        client.username_pw_set(access.username, access.password)
    if access.tls:
        client.tls_set_context(access.tls)
    client.connect(access.broker.address.host, access.broker.address.port, keepalive_s, **options)
    if isinstance(connected := client.socket(), socket.socket):
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


class Connection:
    """MQTT 5 comes first, since only there does a broker say that it refuses a message, instead of dropping it."""

    def __init__(
        self, access: Access, client_id: str, will: Message, on_end: Callable[[], None], *, version_5: bool
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._access = access
        self.max_packet_bytes = _LARGEST_PACKET_BYTES
        self._on_end = on_end
        self._socket_error = ""
        self._error: BrokerError | None = None
        self._progress = asyncio.Event()
        self._accepted = False
        self._closed = False
        self._unconfirmed: dict[int, Message] = {}
        self._window = MAX_IN_FLIGHT
        protocol = MQTTProtocolVersion.MQTTv5 if version_5 else MQTTProtocolVersion.MQTTv311
        self._client = client = Client(
            CallbackAPIVersion.VERSION2, client_id, protocol=protocol, reconnect_on_failure=False
        )
        client.will_set(will.topic, will.payload, qos=1, retain=will.retain)
        client.on_connect = lambda _c, _u, _flags, reason, properties: self._post(self._on_connect, reason, properties)
        client.on_publish = lambda _c, _u, number, reason, properties: self._post(
            self._on_publish, number, reason, properties
        )
        client.on_disconnect = lambda _c, _u, flags, reason, properties: self._post(
            self._on_disconnect, flags, reason, properties
        )
        client.on_log = lambda _c, _u, level, text: self._on_log(level, text)

    async def open(self, keepalive_s: int) -> None:
        # A daemon, since looking up a name cannot be interrupted and must not delay the gateway's end.
        threading.Thread(target=self._connect, args=(keepalive_s,), name="oilgate-mqtt", daemon=True).start()
        try:
            await self._until(lambda: self._accepted, CONNECT_TIMEOUT_S)
        except BrokerError as error:
            if self._error is None and self._client.socket() is not None:
                raise Unanswered(f"{error}; check the port, and whether it wants mqtts://") from None
            raise

    async def send(self, messages: Sequence[Message]) -> None:
        """Returns once the broker has confirmed them all."""
        for message in messages:
            await self._until(lambda: len(self._unconfirmed) < self._window, CONFIRM_TIMEOUT_S)
            sent = self._client.publish(message.topic, message.payload, qos=1, retain=message.retain)
            self._unconfirmed[sent.mid] = message
        await self._until(lambda: not self._unconfirmed, CONFIRM_TIMEOUT_S)

    def check(self) -> None:
        if self._error is not None:
            raise type(self._error)(*self._error.args)  # a copy, whose traceback does not tie us into a cycle

    async def leave(self) -> None:
        """Say goodbye, so that the broker drops the will."""
        self._client.disconnect()
        await self._until(lambda: self._error is not None, CONFIRM_TIMEOUT_S)

    def close(self) -> None:
        self._closed = True
        # paho frees its inner sockets only when the client is collected, and the callbacks would delay that.
        self._client.on_connect = self._client.on_publish = self._client.on_disconnect = self._client.on_log = None
        self._hang_up()

    def _hang_up(self) -> None:
        if (connected := self._client.socket()) is not None:
            # Without a goodbye the broker publishes the will. paho's thread sees the end and closes the socket.
            with contextlib.suppress(OSError):
                socket.socket.shutdown(connected, socket.SHUT_RDWR)  # type: ignore[arg-type]

    def _connect(self, keepalive_s: int) -> None:
        try:
            dial(self._client, self._access, keepalive_s)
            self._client.loop_start()
        except (OSError, ValueError) as error:
            self._post(self._end, BrokerError(of_error(error)))
        if self._closed:
            self._hang_up()

    def _post(self, callback: Callable[..., None], *arguments: object) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(callback, *arguments)

    def _on_log(self, level: int, text: str) -> None:
        """paho tells a socket's error only here, such as the TLS alert that refuses our certificate."""
        if level == LogLevel.MQTT_LOG_ERR:
            self._socket_error = self._socket_error or text

    def _on_connect(self, reason: ReasonCode, properties: Any) -> None:
        if reason.is_failure:
            kind = OldBroker if reason.value == UNSUPPORTED_VERSION else BrokerError
            self._end(kind(f"it refuses the connection {of_reason(reason, properties)}"))
        else:
            self._window = min(getattr(properties, "ReceiveMaximum", MAX_IN_FLIGHT), MAX_IN_FLIGHT)
            self.max_packet_bytes = getattr(properties, "MaximumPacketSize", _LARGEST_PACKET_BYTES)
            self._accepted = True
            self._progress.set()

    def _on_publish(self, number: int, reason: ReasonCode, properties: Any) -> None:
        if reason.is_failure:
            topic = self._unconfirmed[number].topic if number in self._unconfirmed else "a topic"
            self._end(BrokerError(f"it refuses messages on {topic} {of_reason(reason, properties, is_in=True)}"))
        else:
            self._unconfirmed.pop(number, None)
            self._progress.set()

    def _on_disconnect(self, flags: DisconnectFlags, reason: ReasonCode, properties: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            self._end(BrokerError(f"it ended the connection {of_reason(reason, properties, is_in=self._accepted)}"))
        elif not self._accepted:
            self._end(Unanswered(of_hang_up(self._socket_error)))
        elif reason == "Keep alive timeout":
            self._end(BrokerError("it has stopped answering; check the network"))
        elif self._unconfirmed:
            remedy = "if it always does, check the broker's access rules and set mqtt.max_packet_size"
            self._end(BrokerError(f"the connection broke with messages under way; {remedy}"))
        else:
            self._end(BrokerError("the connection broke"))

    def _end(self, error: BrokerError) -> None:
        self._error = self._error or error
        self._progress.set()
        self._on_end()

    async def _until(self, condition: Callable[[], bool], timeout_s: float) -> None:
        try:
            async with asyncio.timeout(timeout_s):
                while not condition():
                    self.check()
                    self._progress.clear()
                    await self._progress.wait()
        except TimeoutError:
            raise BrokerError(f"it has not answered for {timeout_s:g} s") from None
