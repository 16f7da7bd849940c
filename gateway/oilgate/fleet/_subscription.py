"""One connection to a persistent session. What it does not acknowledge, the broker sends again. It blocks."""

import contextlib
import time
from collections.abc import Callable, Sequence
from typing import Any

from paho.mqtt.client import DisconnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, LogLevel, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from oilgate.faces.mqtt._access import Access
from oilgate.faces.mqtt._causes import of_error, of_hang_up, of_reason
from oilgate.faces.mqtt._connection import CONNECT_TIMEOUT_S, UNSUPPORTED_VERSION, BrokerError, Unanswered, dial
from oilgate.fleet._paho import BulkClient, Received

MOST_IN_BATCH = 5000
SESSION_EXPIRY_S = 30 * 86_400
_MOST_BATCH_BYTES, _OVERHEAD_BYTES = 16_000_000, 1000
_LOOK_S = 0.2
_BATCH_S = 0.5
_LULL_S = 0.005


class Subscription:
    """Methods raise `BrokerError` once it is of no more use."""

    def __init__(self, access: Access, client_id: str, is_stopped: Callable[[], bool], *, version_5: bool) -> None:
        self._access = access
        self._is_stopped = is_stopped
        self._version_5 = version_5
        self._error: BrokerError | None = None
        self._socket_error = ""
        self._is_accepted = self.is_answered = False
        self._batch: list[Received] = []
        self._batch_bytes = 0
        self._client = client = BulkClient(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if version_5 else False,
            protocol=MQTTProtocolVersion.MQTTv5 if version_5 else MQTTProtocolVersion.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.on_connect = lambda _c, _u, _flags, reason, properties: self._on_connect(reason, properties)
        client.on_disconnect = lambda _c, _u, flags, reason, properties: self._on_disconnect(flags, reason, properties)
        client.on_subscribe = client.on_unsubscribe = lambda _c, _u, _n, reasons, more: self._on_answer(reasons, more)
        client.on_message = lambda _c, _u, message: self._on_message(message)
        client.on_log = lambda _c, _u, level, text: self._on_log(level, text)

    def open(self, keepalive_s: int) -> None:
        options: dict[str, Any] = {}
        if self._version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval, properties.ReceiveMaximum = SESSION_EXPIRY_S, 2 * MOST_IN_BATCH
            options = {"clean_start": False, "properties": properties}
        try:
            dial(self._client, self._access, keepalive_s, **options)
        except (OSError, ValueError) as error:
            raise BrokerError(of_error(error)) from None
        end_s = time.monotonic() + CONNECT_TIMEOUT_S
        while not self._is_accepted:
            if time.monotonic() > end_s or self._is_stopped():
                raise Unanswered("it does not answer; check the port, and whether it wants mqtts://")
            self._read(_LOOK_S)
        self._client.on_log = None

    def subscribe(self, topics: Sequence[str]) -> None:
        """Returns at once: the answer may come behind a backlog."""
        self._client.subscribe([(topic, 1) for topic in topics])

    def unsubscribe(self, topics: Sequence[str]) -> None:
        self._client.unsubscribe(list(topics))

    def receive(self, *, may_wait: bool) -> list[Received]:
        """All that comes without a pause, or nothing after a short while. So batches grow with the load."""
        wait_s, end_s = _LOOK_S if may_wait else _LULL_S, time.monotonic() + _BATCH_S
        while self._batch_bytes < _MOST_BATCH_BYTES and time.monotonic() < end_s and self._read(wait_s):
            if len(self._batch) >= MOST_IN_BATCH:
                break
            wait_s = _LULL_S
        batch, self._batch, self._batch_bytes = self._batch, [], 0
        return batch

    def acknowledge(self, messages: Sequence[Received]) -> None:
        self._client.acknowledge(messages)

    def close(self) -> None:
        client = self._client
        client.on_connect = client.on_disconnect = client.on_subscribe = client.on_unsubscribe = None
        client.on_message = client.on_log = None
        client.disconnect()
        if (connected := client.socket()) is not None:
            connected.close()

    def _read(self, timeout_s: float) -> bool:
        if has_data := self._client.wait(timeout_s):
            self._client.loop_read()
            self._add(self._client.cut_messages())
        if self._error is not None or self._client.socket() is None:
            raise self._error or BrokerError("the connection broke")
        return has_data

    def _on_log(self, level: int, text: str) -> None:
        if level == LogLevel.MQTT_LOG_ERR:
            self._socket_error = self._socket_error or text

    def _on_connect(self, reason: ReasonCode, properties: Any) -> None:
        self._is_accepted = not reason.is_failure
        if reason.is_failure:
            kind = Unanswered if reason.value == UNSUPPORTED_VERSION else BrokerError
            self._error = kind(f"it refuses the connection {of_reason(reason, properties)}")

    def _on_answer(self, reasons: list[ReasonCode], properties: Any) -> None:
        self.is_answered = True
        for reason in reasons:
            if reason.is_failure:
                self._error = BrokerError(f"it refuses the subscription {of_reason(reason, properties, is_in=True)}")

    def _on_message(self, message: MQTTMessage) -> None:
        topic = ""
        with contextlib.suppress(UnicodeDecodeError):
            topic = message.topic
        self._add(
            [Received(topic, bytes(message.payload), bool(message.retain), message.mid if message.qos == 1 else 0)]
        )

    def _add(self, messages: list[Received]) -> None:
        self._batch += messages
        self._batch_bytes += sum(len(each.topic) + len(each.payload) + _OVERHEAD_BYTES for each in messages)

    def _on_disconnect(self, flags: DisconnectFlags, reason: ReasonCode, properties: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            error = BrokerError(f"it ended the connection {of_reason(reason, properties, is_in=self._is_accepted)}")
        else:
            error = (
                BrokerError("the connection broke") if self._is_accepted else Unanswered(of_hang_up(self._socket_error))
            )
        self._error = self._error or error
