"""GET /PAUSE_MS/ROUNDS, as a WSGI application. Run as a program, it gives each request a thread."""

import hashlib
import sys
import time
from socketserver import ThreadingMixIn
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer, make_server


def application(request, start_response):
    pause, rounds = map(int, request["PATH_INFO"].split("/")[1:])
    time.sleep(pause / 1000)
    body = hashlib.pbkdf2_hmac("sha256", b"word", b"salt", rounds)
    start_response("200 OK", [("Content-Length", str(len(body)))])
    return [body]


class Threaded(ThreadingMixIn, WSGIServer):
    request_queue_size, daemon_threads = 1024, True


class Quiet(WSGIRequestHandler):
    def log_message(self, *_):
        """The study reads nginx's log."""


if __name__ == "__main__":
    make_server("127.0.0.1", int(sys.argv[1]), application, Threaded, Quiet).serve_forever()
