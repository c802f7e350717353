"""A loopback proxy that edits a broker's answers, for what no broker here can be made to do on cue."""

import io
import socket
import threading
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

from kio.index import load_request_schema, load_response_schema
from kio.schema.errors import ErrorCode
from kio.serial import entity_reader, entity_writer

PRODUCE, FETCH, METADATA, FIND_COORDINATOR = 0, 1, 3, 10
SASL_HANDSHAKE, INIT_PRODUCER_ID, SASL_AUTHENTICATE = 17, 22, 36


def changed(entity, *path, where=lambda each: True, **fields):
    """The entity, with new fields in everything that these names of lists lead to."""
    if not path:
        return replace(entity, **fields) if where(entity) else entity
    parts = tuple(changed(each, *path[1:], where=where, **fields) for each in getattr(entity, path[0]))
    return replace(entity, **{path[0]: parts})


class Proxy:
    """`edits` maps an API's key to a function from the request and the broker's answer to the client's."""

    def __init__(self, broker):
        self.broker, self.edits, self.logins = broker, {}, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = []
        threading.Thread(target=self._accept, daemon=True).start()

    def url(self, topic):
        return f"kafka://127.0.0.1:{self.port}/{topic}"

    def hang_up(self):
        for each in self._sockets[:]:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.hang_up()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=self._listener.accept()[:1], daemon=True).start()

    def _serve(self, client):
        self._sockets.append(client)
        with suppress(OSError), client, socket.create_connection(("127.0.0.1", self.broker.port)) as broker:
            for each in (client, broker):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                _send(client, self._answer(_receive(client), broker))

    def _answer(self, frame, broker):
        key, version = int.from_bytes(frame[:2]), int.from_bytes(frame[2:4])
        if key in (SASL_HANDSHAKE, SASL_AUTHENTICATE):
            return self._log_in(key, version, frame)
        _send(broker, frame)
        answer = _receive(broker)
        edit = self.edits.get(key)
        if not edit and key not in (METADATA, FIND_COORDINATOR):
            return answer
        header, body = _parse(load_response_schema(key, version), answer)
        if key == METADATA:
            body = changed(body, "brokers", port=self.port)
        elif key == FIND_COORDINATOR:
            body = changed(body, port=self.port)
        if edit:
            body = edit(_parse(load_request_schema(key, version), frame)[1], body)
        return _encode(header, body)

    def _log_in(self, key, version, frame):
        header, request = _parse(load_request_schema(key, version), frame)
        answer = load_response_schema(key, version)
        if key == SASL_HANDSHAKE:
            body = answer(error_code=ErrorCode.none, mechanisms=(request.mechanism,))
        else:
            self.logins.append(bytes(request.auth_bytes).decode())
            body = answer(
                error_code=ErrorCode.none, error_message=None, auth_bytes=b"", session_lifetime=timedelta(0)
            )
        return _encode(answer.__header_schema__(correlation_id=header.correlation_id), body)


def _parse(schema, frame):
    header, size = entity_reader(schema.__header_schema__)(frame, 0)
    return header, entity_reader(schema)(frame, size)[0]


def _encode(*entities):
    buffer = io.BytesIO()
    for each in entities:
        entity_writer(type(each))(buffer, each)
    return buffer.getvalue()


def _receive(connection):
    if len(size := connection.recv(4, socket.MSG_WAITALL)) < 4:
        raise ConnectionResetError
    return connection.recv(int.from_bytes(size), socket.MSG_WAITALL)


def _send(connection, frame):
    connection.sendall(len(frame).to_bytes(4) + frame)
