"""Throttling, conflicts and outages, put in by a loopback proxy in front of moto."""

import http.client
from http.server import BaseHTTPRequestHandler

SLOW_DOWN, CONFLICT, HANG_UP = (503, "SlowDown"), (409, "ConditionalRequestConflict"), (0, "")
# More than the client's own retries.
MANY = 8


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.fault(self)
        if not fault or self.server.passes_on:
            upstream = http.client.HTTPConnection(self.server.upstream)
            upstream.request(self.command, self.path, body, dict(self.headers))
            reply = upstream.getresponse()
            status, headers, content = reply.status, reply.getheaders(), reply.read()
            upstream.close()
        if fault:
            status, headers, content = fault[0], [], f"<Error><Code>{fault[1]}</Code></Error>".encode()
        if status:
            self.send_response_only(status)
            for name, value in headers or [("Content-Length", len(content))]:
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer


def fail(front, fault, where, times=MANY):
    """Returns the faults that are still to come."""
    left = [fault] * times
    front.fault = lambda request: left.pop() if left and where(request) else None
    return left
