"""A Schema Registry on loopback, and Avro messages for it."""

import base64
import io
import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer

import fastavro


def record(name="Row", **types):
    return {"type": "record", "name": name, "fields": [{"name": k, "type": v} for k, v in types.items()]}


def encoded(schema, value, *references):
    named, body = {}, io.BytesIO()
    for each in references:
        fastavro.parse_schema(each, named)
    fastavro.schemaless_writer(body, fastavro.parse_schema(schema, named), value)
    return body.getvalue()


class MockRegistry(HTTPServer):
    """While `status` is set, it is the answer to everything; 0 hangs up."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.routes, self.requests, self.status = {}, [], None
        self.url = f"http://ann:s3%2Fcret@127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def add(self, schema, **more):
        """Returns the two prefixes that name the schema: by id, and by GUID."""
        number, guid = len(self.routes) + 1, uuid.uuid4()
        answer = {"schema": json.dumps(schema), "guid": str(guid), **more}
        self.routes |= {f"/schemas/ids/{number}": answer, f"/schemas/guids/{guid}": answer}
        return b"\0" + number.to_bytes(4), b"\1" + guid.bytes

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, path = self.server, self.path.partition("?")[0]
        server.requests.append(path)
        if server.status == 0:
            return
        allowed = self.headers["Authorization"] == "Basic " + base64.b64encode(b"ann:s3/cret").decode()
        status = server.status or (401 if not allowed else 200 if path in server.routes else 404)
        code = 40403 if status == 404 and path.startswith(("/schemas/", "/subjects/")) else status
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(server.routes[path] if status == 200 else {"error_code": code}).encode())

    def log_message(self, *arguments):
        pass
