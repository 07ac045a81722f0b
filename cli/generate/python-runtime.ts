// The part of a generated Python client that is the same for every server.

const SHARED = `# Written by "respack generate python". Run that again rather than editing this file.
# It needs Python 3.11 or later, and the packages redis and msgpack.
# mypy: no-warn-unused-ignores
from __future__ import annotations

import asyncio as _asyncio
import builtins as _b
import contextvars as _contextvars
import datetime as _dt
import itertools as _itertools
import json as _json
import os as _os
import threading as _threading
import time as _time
import typing as _t
import urllib.parse as _urls
import uuid as _uuid

import msgpack as _msgpack  # type: ignore
import redis as _redis  # type: ignore
import redis.asyncio as _aredis  # type: ignore
import redis.asyncio.retry as _aretry  # type: ignore
import redis.backoff as _backoff  # type: ignore
import redis.retry as _retry  # type: ignore


class ValidationIssue(_t.TypedDict):
    """One thing that is wrong with a call's arguments. The path starts with the argument's name."""

    path: list[str | int]
    message: str


class RpcError(Exception):
    """An error reply from the server. A VALIDATION_ERROR has issues."""

    def __init__(self, code: str, message: str, data: _t.Any = None) -> None:
        super().__init__(f"{code}: {message}" if message else code)
        self.code = code
        self.message = message
        self.data = data
        self.issues: list[ValidationIssue] = []

    def __reduce__(self) -> _t.Any:
        return type(self), (self.code, self.message, self.data), {"issues": self.issues}


def _invalid(details: str) -> RpcError:
    values, ends = [], [-1]
    while ends[-1] < len(details):
        value, end = _json.JSONDecoder().raw_decode(details, ends[-1] + 1)
        values.append(value)
        ends.append(end)
    error = RpcError("VALIDATION_ERROR", details[: ends[:4][-1]])
    error.issues = values[3] if len(values) > 3 else [{"path": values[0][1:], "message": values[1]}]
    return error


def _error(line: str, command: str = "") -> RpcError:
    code, _, details = line.partition(" ")
    try:
        if code == "VALIDATION_ERROR" and details.startswith("["):
            return _invalid(details)
        message, end = _json.JSONDecoder().raw_decode(details)
        if isinstance(message, str):
            kind = _DECLARED.get(f"{code} {command}", _DECLARED.get(code, RpcError))
            return kind(code, message, _json.loads(details[end:]) if details[end:] else None)
    except ValueError:
        pass
    return RpcError(code, details)


def _is_unknown(error: RpcError, name: str) -> bool:
    """Whether an older server has refused a word that it does not know, in either dialect."""
    return error.message == name if error.code == "INVALID_COMMAND" else error.message.startswith(f"unknown command '{name}'")


_NO_KEYS = ("this command keeps no idempotency keys", "RPC.WITH cannot be wrapped like this")


class _Packed(bytes):
    """An argument that is msgpack already."""


def _pack(values: _t.Iterable[_t.Any]) -> list[bytes]:
    return [bytes(value) if isinstance(value, _Packed) else _msgpack.packb(value, datetime=True) for value in values]


def _unpack(data: bytes) -> _t.Any:
    return _msgpack.unpackb(data, timestamp=3, strict_map_key=False)


_OMITTED: _t.Any = object()
# The server answers a call whose time is up. If it stays silent for this many seconds more, the client gives up.
_GRACE = 0.25
# A call with an idempotency key is sent at most this often. Without a timeout, it waits this many seconds for a server.
_MOST_ATTEMPTS = 11
_WAIT_FOR_SERVER = 10


class _Call:
    def __init__(self, name: str, args: list[_t.Any], timeout: float | None, options: dict[str, _t.Any]) -> None:
        while args and args[-1] is _OMITTED:
            args.pop()
        self.name = name
        self.args = args
        self.timeout = timeout
        self.options = options
        self.deadline: float | None = None
        self.key: str | None = None
        self.has_made_key = False
        self.attempts = 0
        self.pause = 0.01
        self.away_since: float | None = None

    def keyed(self, key: str | None) -> _Call:
        self.key, self.has_made_key = (str(_uuid.uuid4()), True) if key is None else (key, False)
        # Every attempt must send the same arguments, whatever the caller does to them meanwhile.
        self.args = [value if value is _OMITTED else _Packed(_pack([value])[0]) for value in self.args]
        return self

    def pause_after(self, error: Exception) -> float:
        """Gives the seconds until the next attempt, or raises the error if there must be none."""
        if self.key is None or isinstance(error, _redis.AuthenticationError):
            raise error
        if isinstance(error, RpcError) and (error.message in _NO_KEYS or _is_unknown(error, "RPC.WITH")):
            if self.attempts > 1:
                raise _redis.ConnectionError("the call was cut off, and the server that answers now keeps no idempotency keys for it") from None
            if not self.has_made_key:
                raise RpcError("ERR", _NO_KEYS[0]) from None
            self.key = None
            return 0
        if isinstance(error, RpcError) and error.code not in ("UNAVAILABLE", "CANCELLED", "INTERRUPTED"):
            raise error
        now = _time.monotonic()
        self.away_since = self.away_since or now
        self.pause = min(self.pause * 2, 0.5)
        if self.attempts >= _MOST_ATTEMPTS or now + self.pause > (self.deadline or self.away_since + _WAIT_FOR_SERVER):
            raise error
        return self.pause

    def start(self) -> None:
        if self.timeout is not None:
            self.deadline = _time.monotonic() + self.timeout

    def patience(self) -> float | None:
        return None if self.deadline is None else max(0.0, self.deadline - _time.monotonic()) + _GRACE

    def late(self) -> RpcError:
        return RpcError("DEADLINE_EXCEEDED", f"the call did not finish within {self.timeout} s")

    def words(self, skipped: bytes, issues: bool, *wrappers: str) -> list[_t.Any]:
        options: dict[str, _t.Any] = {**self.options, "issues": True} if issues else dict(self.options)
        if self.deadline is not None:
            options["timeout"] = max(1, round((self.deadline - _time.monotonic()) * 1000))
        args = [skipped if value is _OMITTED else _pack([value])[0] for value in self.args]
        # A server that would not keep the key refuses a second RPC.WITH.
        layers = [options, {"idempotencyKey": self.key}] if self.key is not None else [options] if options else []
        return [*(word for layer in _pack(layers) for word in ("RPC.WITH", layer)), *wrappers, self.name, *args]


# How many seconds the call that is opening a connection has left.
_PATIENCE: _contextvars.ContextVar[float | None] = _contextvars.ContextVar("patience", default=None)
# How many connections a server's worker accepts by default.
_SERVER_CONNECTIONS = 10_000


def _most_calls() -> int:
    """Each call in flight has a connection. Calls wait only when connections are about to run out, since one call may be waiting for another."""
    files: int = getattr(_os, "sysconf", lambda name: -1)("SC_OPEN_MAX")  # Windows has no such limit.
    return (files if 0 < files < _SERVER_CONNECTIONS else _SERVER_CONNECTIONS) * 9 // 10


def _with_whole_errors(connection_class: _t.Any) -> _t.Any:
    """redis-py cuts the code off an error that starts with ERR or NOPERM."""

    def set_parser(self: _t.Any, parser_class: _t.Any) -> None:
        def parse_error(parser: _t.Any, line: str) -> _t.Any:
            if line.startswith(("ERR ", "NOPERM ")) and not line.startswith(("ERR max number of clients", "ERR AUTH ")):
                return _redis.ResponseError(line)
            return super(whole, parser).parse_error(line)

        whole: _t.Any = type(parser_class.__name__, (parser_class,), {"parse_error": parse_error})
        connection_class.set_parser(self, whole)

    return type(connection_class.__name__, (connection_class,), {"set_parser": set_parser})


def _with_patience(connection_class: _t.Any, connect_timeout: float | None) -> _t.Any:
    """redis-py connects and logs in while it hands a connection out, with no regard for the call's deadline."""

    def connect(self: _t.Any) -> None:
        patience = _PATIENCE.get()
        if patience is None or getattr(self, "_sock") is not None:
            return _t.cast(None, connection_class.connect(self))
        # In redis-py 4, a connection to a Unix socket has no socket_connect_timeout.
        usual = self.socket_timeout, getattr(self, "socket_connect_timeout", None)
        self.socket_timeout, self.socket_connect_timeout = patience, min(patience, connect_timeout or patience)
        try:
            connection_class.connect(self)
            self._sock.settimeout(usual[0])
        finally:
            self.socket_timeout, self.socket_connect_timeout = usual

    return type(connection_class.__name__, (connection_class,), {"connect": connect})


class _Base:
    def __init__(
        self, library: _t.Any, retry: _t.Any, url: str, timeout: float | None,
        metadata: _t.Mapping[str, str] | None, options: dict[str, _t.Any],
    ) -> None:
        self.timeout = timeout
        self.metadata = dict(metadata or {})
        self.skipped = b""
        self.skipped_until = 0.0
        self.plain_until = 0.0
        parts = _urls.urlsplit(url)
        if parts.hostname and parts.port is None:
            url = parts._replace(netloc=parts.netloc + ":7777").geturl()
        # No retries: redis-py would send an unanswered call again, and it may have run.
        no_retries = retry.Retry(getattr(_backoff, "NoBackoff")(), 0)
        self.most_calls: int = options.get("max_connections") or _most_calls()
        fixed = {"decode_responses": False, "max_connections": 2**31}
        self.redis = library.Redis.from_url(url, **{"retry": no_retries, "socket_timeout": 60, **options, **fixed})
        self.pool = self.redis.connection_pool
        self.pool.connection_class = _with_whole_errors(self.pool.connection_class)

    def prepare(
        self, name: str, args: list[_t.Any], timeout: float | None,
        metadata: _t.Mapping[str, str] | None, trace: _t.Mapping[str, str] | None,
    ) -> _Call:
        options: dict[str, _t.Any] = {key: trace[key] for key in ("traceparent", "tracestate", "baggage") if trace and key in trace}
        if self.metadata or metadata:
            options["metadata"] = {**self.metadata, **(metadata or {})}
        return _Call(name, args, self.timeout if timeout is None else timeout, options)

    def must_ask(self, call: _Call) -> bool:
        """A skipped argument is sent as an empty string if the server understands that, and as None if not."""
        return any(value is _OMITTED for value in call.args) and _time.monotonic() > self.skipped_until

    def learn(self, description: bytes) -> None:
        self.skipped = b"" if "empty-argument" in _unpack(description).get("features", []) else _pack([None])[0]
        self.skipped_until = _time.monotonic() + 1  # A deploy may replace the server.

    def connect(self) -> _t.Any:
        try:
            return self.pool.get_connection()
        except TypeError:  # Before 5.3, redis-py wants a command's name.
            return self.pool.get_connection("RPC")
`;

const SYNC_PARTS = `    def __init__(self, url: str, timeout: float | None, metadata: _t.Mapping[str, str] | None, options: dict[str, _t.Any]) -> None:
        super().__init__(_redis, _retry, url, timeout, metadata, options)
        self.pool.connection_class = _with_patience(self.pool.connection_class, self.pool.connection_kwargs.get("socket_connect_timeout"))
        self.slots_by_pid: dict[int, _threading.Semaphore] = {}

    def take_slot(self, call: _Call) -> _threading.Semaphore:
        # A forked child has none of the threads that would release its parent's slots.
        pid = _os.getpid()
        slots = self.slots_by_pid.get(pid) or self.slots_by_pid.setdefault(pid, _threading.Semaphore(self.most_calls))
        if not slots.acquire(timeout=call.patience()):
            raise call.late()
        return slots

    def connect_for(self, call: _Call) -> _t.Any:
        token = _PATIENCE.set(call.patience())
        try:
            return self.connect()
        except _redis.TimeoutError:
            if call.deadline is None or _time.monotonic() < call.deadline:
                raise
            raise call.late() from None
        finally:
            _PATIENCE.reset(token)

    def exchange(self, connection: _t.Any, call: _Call, words: _t.Sequence[_t.Any]) -> _t.Any:
        connection.send_command(*words)
        if call.deadline is not None and not connection.can_read(call.patience()):
            raise call.late()
        return connection.read_response()

    def reader(self, source: _t.Any) -> _t.Callable[[], list[_t.Any]]:
        # The next value of any other source may be long in coming, or wait for an item of this stream.
        values, at_once = iter(source), 256 if isinstance(source, _t.Sequence) else 1
        return lambda: list(_itertools.islice(values, at_once))

    def upload(self, call: _Call, source: _t.Any) -> _t.Any:
        return list(self.stream(call, source, False))[0]
`;

const ASYNC_PARTS = `    def __init__(self, url: str, timeout: float | None, metadata: _t.Mapping[str, str] | None, options: dict[str, _t.Any]) -> None:
        # redis.asyncio would apply socket_timeout whatever the deadline is. So it is applied here, to calls that have none.
        super().__init__(_aredis, _aretry, url, timeout, metadata, options)
        self.socket_timeout: float | None = self.pool.connection_kwargs["socket_timeout"]
        self.pool.connection_kwargs["socket_timeout"] = None
        self.loop: _asyncio.AbstractEventLoop | None = None

    async def in_time(self, call: _Call, work: _t.Awaitable[_t.Any], usual: float | None) -> _t.Any:
        # asyncio.timeout would be misled by redis-py 4, which cancels the task for timeouts of its own.
        seconds = usual if call.deadline is None else call.patience()
        task: _t.Any = _asyncio.current_task()
        fired: list[bool] = []
        timer = None if seconds is None else _asyncio.get_running_loop().call_later(seconds, lambda: fired.append(task.cancel()))
        try:
            return await work
        except _asyncio.CancelledError:
            if not fired:
                raise
            task.uncancel()
            raise (_redis.TimeoutError("Timeout reading from socket") if call.deadline is None else call.late()) from None
        finally:
            if timer is not None:
                timer.cancel()

    async def take_slot(self, call: _Call) -> _asyncio.Semaphore:
        # A semaphore works in only one event loop.
        loop = _asyncio.get_running_loop()
        if loop is not self.loop:
            self.loop, self.slots = loop, _asyncio.Semaphore(self.most_calls)
        slots = self.slots
        await self.in_time(call, slots.acquire(), None)
        return slots

    async def connect_for(self, call: _Call) -> _t.Any:
        return await self.in_time(call, self.connect(), self.socket_timeout)

    async def exchange(self, connection: _t.Any, call: _Call, words: _t.Sequence[_t.Any]) -> _t.Any:
        await self.in_time(call, connection.send_command(*words), self.socket_timeout)
        return await self.in_time(call, connection.read_response(), self.socket_timeout)

    def reader(self, source: _t.Any) -> _t.Callable[[], _t.Awaitable[list[_t.Any]]]:
        # The next value of any other source may be long in coming, or wait for an item of this stream.
        values: _t.Any = aiter(source) if isinstance(source, _t.AsyncIterable) else iter(source)

        async def read() -> list[_t.Any]:
            if not isinstance(values, _t.AsyncIterator):
                return list(_itertools.islice(values, 256 if isinstance(source, _t.Sequence) else 1))
            async for value in values:
                return [value]
            return []

        return read

    async def upload(self, call: _Call, source: _t.Any) -> _t.Any:
        return [item async for item in self.stream(call, source, False)][0]
`;

/** What both clients do alike. The synchronous client is this text without `async` and `await`. */
const CALLING = `    async def take(self, call: _Call) -> _t.Any:
        try:
            return await self.connect_for(call)
        except _redis.ResponseError as error:
            raise _error(str(error)) from None

    async def ask(self, connection: _t.Any, call: _Call, *words: _t.Any) -> _t.Any:
        try:
            return await self.exchange(connection, call, words)
        except _redis.ResponseError as error:
            raise _error(str(error), call.name) from None
        except BaseException:
            await connection.disconnect()  # The reply may still come, and the next call must not get it.
            raise

    async def begin(self, connection: _t.Any, call: _Call, *wrappers: str) -> _t.Any:
        if self.must_ask(call):
            self.learn(await self.ask(connection, call, "RPC.DESCRIBE", "BRIEF"))
        call.attempts += 1
        if call.key is not None or _time.monotonic() > self.plain_until:
            try:
                return await self.ask(connection, call, *call.words(self.skipped, True, *wrappers))
            except RpcError as error:
                if call.key is not None or not _is_unknown(error, "RPC.WITH"):
                    raise
                self.plain_until = _time.monotonic() + 10  # The server is of the first release, until a deploy replaces it.
        return await self.ask(connection, call, *call.words(self.skipped, False, *wrappers))

    async def call(self, call: _Call) -> _t.Any:
        call.start()
        slots = await self.take_slot(call)
        try:
            return await self.attempt_until_answered(call)
        finally:
            slots.release()

    async def attempt_until_answered(self, call: _Call) -> _t.Any:
        while True:
            try:
                connection = await self.take(call)
                try:
                    return _unpack(await self.begin(connection, call))
                finally:
                    await self.pool.release(connection)
            except (RpcError, _redis.ConnectionError, _redis.TimeoutError) as error:
                pause = call.pause_after(error)
            await _asyncio.sleep(pause)

    async def stream(self, call: _Call, source: _t.Any, yields: bool) -> _t.AsyncGenerator[_t.Any, None]:
        call.start()
        connection = await self.take(call)  # A cursor belongs to one connection.
        cursor = None
        try:
            cursor = await self.begin(connection, call, "RPC.ITER")
            read = None if source is None else self.reader(source)
            batch: list[bytes] = []
            while True:
                if read is not None:
                    batch = batch or _pack(await read())
                    if not batch:
                        await self.ask(connection, call, "RPC.END", cursor)
                        read = None
                        continue
                    sizes = _itertools.accumulate(len(value) for value in batch)
                    fitting = max(1, sum(size <= 1 << 18 for size in sizes))
                    try:
                        del batch[: await self.ask(connection, call, "RPC.SEND", cursor, *batch[:fitting])]
                    except RpcError as error:
                        if error.code != "ERR":
                            raise
                        read = None  # The handler has finished without reading it all.
                    if not yields:
                        continue
                items = await self.ask(connection, call, "RPC.NEXT" if read is None else "RPC.POLL", cursor, 1000)
                asked = _time.monotonic()
                if items == []:
                    cursor = None
                    return
                for item in items or []:
                    if _time.monotonic() - asked > 0.25:
                        await self.ask(connection, call, "RPC.POLL", cursor, 0)
                        asked = _time.monotonic()
                    yield _unpack(item)
        finally:
            try:
                if cursor is not None:
                    await connection.disconnect()  # That ends the stream, and waits for nothing.
            finally:
                await self.pool.release(connection)

    async def close(self) -> None:
        await self.pool.disconnect()
`;

const withoutAsync = (code: string): string =>
  code
    .replace(/\b(async|await) /g, "")
    .replace("_t.AsyncGenerator[_t.Any, None]", "_t.Generator[_t.Any, None, None]")
    .replace("_asyncio.sleep", "_time.sleep");

export const PYTHON_RUNTIME: string = [
  SHARED,
  `class _Wire(_Base):\n${SYNC_PARTS}\n${withoutAsync(CALLING)}`,
  `class _AsyncWire(_Base):\n${ASYNC_PARTS}\n${CALLING}`,
].join("\n\n");
