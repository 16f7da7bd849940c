"""One background event loop, on which every blocking wrapper runs its coroutines.

A caller's thread waits while the loop does the work, so any number of threads may share one object. Users' callbacks
run on another thread, one after the other: they may call the blocking API, and a slow one never delays the protocols.

A blocking class extends `Twin`, and takes each member of its asyncio class in one line, with types and docstring.
"""

import asyncio
import concurrent.futures
import functools
import inspect
import logging
import os
import queue
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Concatenate, Generic, ParamSpec, TypeVar, get_args, overload

from fieldcan._errors import FieldcanError
from fieldcan._support.closing import Closing

MAX_WAITING_CALLBACKS = 10_000
# On Windows an endless wait cannot be interrupted by Ctrl-C.
_WAIT_SLICE_S = 0.2

_T = TypeVar("_T")
_A = TypeVar("_A")
_P = ParamSpec("_P")
_log = logging.getLogger(__name__)


class _Background:
    def __init__(self) -> None:
        self.pid = os.getpid()
        self.loop = asyncio.new_event_loop()
        self.loop_thread = threading.Thread(target=self.loop.run_forever, name="fieldcan loop", daemon=True)
        self._callbacks: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._overflowing = False
        self.loop_thread.start()
        threading.Thread(target=self._call_forever, name="fieldcan callbacks", daemon=True).start()

    def call_soon(self, callback: Callable[[], None]) -> None:
        waiting = self._callbacks.qsize()
        if waiting < MAX_WAITING_CALLBACKS:
            self._overflowing = self._overflowing and waiting > 0
            self._callbacks.put(callback)
        elif not self._overflowing:
            self._overflowing = True
            _log.warning("dropping events: the callbacks are %d events behind", waiting)

    def _call_forever(self) -> None:
        while True:
            try:
                self._callbacks.get()()
            except BaseException:  # even sys.exit() in one callback must not end the others
                _log.exception("a callback failed")


_starting = threading.Lock()
_running: _Background | None = None


def _background() -> _Background:
    global _running
    with _starting:
        if _running is None or _running.pid != os.getpid():  # threads do not survive a fork
            _running = _Background()
        return _running


def run(work: Coroutine[Any, Any, _T]) -> _T:
    """Run a coroutine on the background loop and wait for its result. Ctrl-C cancels it."""
    background = _background()
    if threading.current_thread() is background.loop_thread:
        work.close()
        raise FieldcanError("a blocking call was made on the stack's own event loop; use the asyncio API there")
    future = asyncio.run_coroutine_threadsafe(work, background.loop)
    try:
        while not concurrent.futures.wait([future], _WAIT_SLICE_S).done:
            pass
    except BaseException:
        future.cancel()
        raise
    return future.result()


def call(function: Callable[_P, _T], *args: _P.args, **kwargs: _P.kwargs) -> _T:
    """Call a plain function on the background loop: a constructor that attaches to a link, for one."""

    async def on_loop() -> _T:
        return function(*args, **kwargs)

    return run(on_loop())


def iterate(items: AsyncIterator[_T]) -> Iterator[_T]:
    """An asynchronous iterator as a plain one. Leaving it early closes the original."""

    async def wait_for(step: Awaitable[_T]) -> _T:
        return await step

    try:
        while True:
            try:
                item = run(wait_for(anext(items)))
            except StopAsyncIteration:
                return
            yield item
    finally:
        if close := getattr(items, "aclose", None):
            background = _background()
            closing = asyncio.run_coroutine_threadsafe(wait_for(close()), background.loop)
            # The garbage collector may end a generator on any thread, or while the interpreter shuts down.
            if threading.current_thread() is not background.loop_thread:
                concurrent.futures.wait([closing], 2.0)


def off_loop(callback: Callable[_P, object]) -> Callable[_P, None]:
    """Wrap a user's callback so that calling it only queues the call for the callback thread."""

    def queue_call(*args: _P.args, **kwargs: _P.kwargs) -> None:
        def deliver() -> None:
            callback(*args, **kwargs)

        _background().call_soon(deliver)

    return queue_call


def subscription(
    callback: Callable[[_T], object],
    closed: threading.Event,
    subscribe: Callable[[Callable[[_T], None]], Callable[[], None]],
) -> Callable[[], None]:
    """Subscribe a user's callback. What is still queued when it is unsubscribed, or its owner `closed`, is dropped."""
    if inspect.iscoroutinefunction(callback):
        raise TypeError("a callback of the blocking API is a plain function")
    ended = threading.Event()
    unsubscribe = subscribe(off_loop(lambda item: ended.is_set() or closed.is_set() or callback(item)))

    def end() -> None:
        ended.set()
        call(unsubscribe)

    return end


class Twin(Closing, Generic[_A]):
    """The blocking form of the asyncio class `_A`, which has a `close`. It is made from an object of that class.

    A member that is written out, as an overloaded one must be, gets its twin's docstring if it has none.
    """

    _asyncio_class: ClassVar[type]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for base in vars(cls).get("__orig_bases__", ()):
            cls._asyncio_class = get_args(base)[0]
        for name, member in vars(cls).items():
            if (inspect.isfunction(member) or isinstance(member, property)) and not (member.__doc__ or name[0] == "_"):
                member.__doc__ = getattr(cls._asyncio_class, name, member).__doc__

    def __init__(self, twin: _A) -> None:
        self._twin = twin
        self._closed = threading.Event()
        self._handling = concurrent.futures.ThreadPoolExecutor(1, "fieldcan handler")

    def close(self) -> None:
        """End it, and drop the callbacks that are still queued. A link that it was given stays open."""
        self._closed.set()
        _finish(self._close_twin)
        self._handling.shutdown(wait=False, cancel_futures=True)

    def _close_twin(self) -> object:
        """Runs on the loop, and may return an awaitable."""
        return self._twin.close()  # type: ignore[attr-defined]

    def _in_thread(self, handler: Callable[..., _T]) -> Callable[..., "asyncio.Future[_T]"]:
        """For a user's function whose result the protocol waits for: it runs on a thread of this object's."""
        if inspect.iscoroutinefunction(handler):
            raise TypeError("a handler of the blocking API is a plain function")
        return lambda *arguments: asyncio.wrap_future(self._handling.submit(handler, *arguments))


def _finish(step: Callable[[], Any]) -> Any:
    async def on_loop() -> Any:
        return await result if inspect.isawaitable(result := step()) else result

    return run(on_loop())


@overload
def method(
    original: Callable[Concatenate[_A, _P], Awaitable[_T]], *, callbacks: str = "", handlers: str = ""
) -> Callable[Concatenate[Twin[_A], _P], _T]: ...
@overload
def method(
    original: Callable[Concatenate[_A, _P], AsyncIterator[_T]], *, callbacks: str = "", handlers: str = ""
) -> Callable[Concatenate[Twin[_A], _P], Iterator[_T]]: ...
@overload
def method(
    original: Callable[Concatenate[_A, _P], _T], *, callbacks: str = "", handlers: str = ""
) -> Callable[Concatenate[Twin[_A], _P], _T]: ...
def method(original: Callable[..., Any], *, callbacks: str = "", handlers: str = "") -> Callable[..., Any]:
    """`send = method(Node.send)`: it runs on the loop, be it plain, a coroutine or an asynchronous iterator.

    `callbacks` and `handlers` name, with spaces between, the parameters that are users' functions and so must run off
    the loop: those that are only told, and those whose result `original` awaits.
    """
    signature = inspect.signature(original)
    if unknown := {*callbacks.split(), *handlers.split()} - signature.parameters.keys():
        raise TypeError(f"{original.__qualname__} has no parameter {min(unknown)}")

    @functools.wraps(original)
    def blocking(self: Twin[Any], /, *args: Any, **kwargs: Any) -> Any:
        if callbacks or handlers:
            bound = signature.bind(None, *args, **kwargs)
            for names, wrap in ((callbacks, off_loop), (handlers, self._in_thread)):
                bound.arguments |= {name: wrap(one) for name in names.split() if (one := bound.arguments.get(name))}
            args, kwargs = bound.args[1:], bound.kwargs
        result = _finish(lambda: getattr(self._twin, original.__name__)(*args, **kwargs))
        return iterate(result) if isinstance(result, AsyncIterator) else result

    return blocking


def subscriber(
    original: Callable[Concatenate[_A, _P], Callable[[], None] | Awaitable[Callable[[], None]]],
) -> Callable[Concatenate[Twin[_A], _P], Callable[[], None]]:
    """`subscribe = subscriber(Node.subscribe)`, for a method that takes a `callback` first and returns what ends it."""

    @functools.wraps(original)
    def blocking(self: Twin[_A], /, callback: Callable[[Any], object], *args: Any, **kwargs: Any) -> Callable[[], None]:
        subscribe = getattr(self._twin, original.__name__)
        return subscription(callback, self._closed, lambda relay: _finish(lambda: subscribe(relay, *args, **kwargs)))

    return blocking  # type: ignore[return-value]


class attribute(property, Generic[_T]):
    """`address = attribute(Node.address)`, for a property. It is read on the loop, so it is never half changed."""

    def __init__(self, original: Callable[[Any], _T]) -> None:
        assert isinstance(original, property)  # which type checkers take for its getter
        assert original.fget is not None
        name = original.fget.__name__

        @functools.wraps(original.fget)
        def get(self: Twin[Any]) -> Any:
            return call(getattr, self._twin, name)

        super().__init__(get)
        self.__doc__ = original.__doc__

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: type | None = None, /) -> _T: ...  # type: ignore[override]
