// The part of a generated Python client that is the same for every server.

export const PYTHON_RUNTIME: string = `# Written by "respack generate python". Run that again rather than editing this file.
# It needs Python 3.11 or later, and the packages redis and msgpack.
# mypy: no-warn-unused-ignores
from __future__ import annotations

import builtins as _b
import datetime as _dt
import itertools as _itertools
import json as _json
import time as _time
import typing as _t
import urllib.parse as _urls

import msgpack as _msgpack  # type: ignore
import redis as _redis  # type: ignore
import redis.backoff as _backoff  # type: ignore
import redis.retry as _retry  # type: ignore


class RpcError(Exception):
    """An error reply from the server."""

    def __init__(self, code: str, message: str, data: _t.Any = None) -> None:
        super().__init__(f"{code}: {message}" if message else code)
        self.code = code
        self.message = message
        self.data = data

    def __reduce__(self) -> _t.Any:
        return RpcError, (self.code, self.message, self.data)


def _error(line: str) -> RpcError:
    code, _, details = line.partition(" ")
    if not code.isupper():  # redis-py drops a leading ERR.
        return RpcError("ERR", line)
    try:
        message, end = _json.JSONDecoder().raw_decode(details)
        if isinstance(message, str):
            return RpcError(code, message, _json.loads(details[end:]) if details[end:] else None)
    except ValueError:
        pass
    return RpcError(code, details)


def _pack(values: _t.Iterable[_t.Any]) -> list[bytes]:
    return [_msgpack.packb(value, datetime=True) for value in values]


def _unpack(data: bytes) -> _t.Any:
    return _msgpack.unpackb(data, timestamp=3, strict_map_key=False)


def _send(redis: _t.Any, *words: _t.Any) -> _t.Any:
    redis.response_callbacks.clear()  # redis-py would rewrite the replies to names that Redis also has.
    try:
        return redis.execute_command(*words)
    except _redis.ResponseError as error:
        raise _error(str(error)) from None


class _Wire:
    def __init__(self, url: str, options: dict[str, _t.Any]) -> None:
        self.skipped: bytes | None = None
        self.skipped_until = 0.0
        parts = _urls.urlsplit(url)
        if parts.hostname and parts.port is None:
            url = parts._replace(netloc=parts.netloc + ":7777").geturl()
        # No retries: redis-py would send an unanswered call again, and it may have run.
        no_retries: _t.Any = getattr(_retry, "Retry")(getattr(_backoff, "NoBackoff")(), 0)
        self.redis: _t.Any = _redis.Redis.from_url(url, **{"retry": no_retries, "socket_timeout": 60, **options})

    def arguments(self, redis: _t.Any, values: list[_t.Any]) -> list[bytes]:
        """A skipped argument is sent as an empty string if the server understands that, and as None if not."""
        if not any(value is _OMITTED for value in values):
            return _pack(values)
        if self.skipped is None or _time.monotonic() > self.skipped_until:
            features = _unpack(_send(redis, "RPC.DESCRIBE", "BRIEF")).get("features", [])
            self.skipped = b"" if "empty-argument" in features else _pack([None])[0]
            self.skipped_until = _time.monotonic() + 1  # A deploy may replace the server.
        return [self.skipped if value is _OMITTED else _pack([value])[0] for value in values]

    def call(self, name: str, args: list[_t.Any]) -> _t.Any:
        return _unpack(_send(self.redis, name, *self.arguments(self.redis, args)))

    def stream(
        self, name: str, args: list[_t.Any], source: _t.Iterable[_t.Any] | None, yields: bool
    ) -> _t.Generator[_t.Any, None, None]:
        try:
            connection = self.redis.client()  # A cursor belongs to one connection.
        except _redis.ResponseError as error:
            raise _error(str(error)) from None
        # The next value of any other source may be long in coming, or wait for an item of this stream.
        at_once = 256 if isinstance(source, _t.Sequence) else 1
        with connection as redis:
            cursor = _send(redis, "RPC.ITER", name, *self.arguments(redis, args))
            values = None if source is None else iter(source)
            batch: list[bytes] = []
            try:
                while True:
                    if values is not None:
                        batch = batch or _pack(_itertools.islice(values, at_once))
                        if not batch:
                            _send(redis, "RPC.END", cursor)
                            values = None
                            continue
                        sizes = _itertools.accumulate(len(value) for value in batch)
                        fitting = max(1, sum(size <= 1 << 18 for size in sizes))
                        try:
                            del batch[: _send(redis, "RPC.SEND", cursor, *batch[:fitting])]
                        except RpcError as error:
                            if error.code != "ERR":
                                raise
                            values = None  # The handler has finished without reading it all.
                        if not yields:
                            continue
                    items = _send(redis, "RPC.NEXT" if values is None else "RPC.POLL", cursor, 1000)
                    asked = _time.monotonic()
                    if items == []:
                        return
                    for item in items or []:
                        if _time.monotonic() - asked > 0.25:
                            _send(redis, "RPC.POLL", cursor, 0)
                            asked = _time.monotonic()
                        yield _unpack(item)
            finally:
                try:
                    _send(redis, "RPC.STOP", cursor)
                except _redis.RedisError:
                    pass

    def close(self) -> None:
        self.redis.connection_pool.disconnect()


_OMITTED: _t.Any = object()


def _given(values: list[_t.Any]) -> list[_t.Any]:
    while values and values[-1] is _OMITTED:
        values.pop()
    return values
`;
