"""Backends on loopback for each protocol that a pool may speak, and a client for each.

A backend answers with its number, and with nothing at all to a request in another protocol.
"""

import http.client
import socket
import socketserver
import struct
import threading
from contextlib import ExitStack, closing, contextmanager, suppress

from tests.app.balancers.programs import free_ports, running_file

COUNT = 3
_FCGI_STDIN, _FCGI_STDOUT, _FCGI_END = 5, 6, 3


class Server(socketserver.ThreadingTCPServer):
    daemon_threads, block_on_close, request_queue_size = True, False, 500

    def __init__(self, answer, number):
        class Handler(socketserver.StreamRequestHandler):
            def handle(handler):
                with suppress(OSError, struct.error):
                    answer(self, handler.rfile, handler.wfile)

        super().__init__(("127.0.0.1", 0), Handler)
        self.port, self.body, self.go_on = self.server_address[1], b"%d" % number, threading.Semaphore(0)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()


def _head(reader):
    lines = []
    while (line := reader.readline()).strip():
        lines.append(line)
    return b"".join(lines)


def _http(server, reader, writer):
    """/stream holds back its second half until the client has had the first."""
    head = _head(reader)
    if b" /stream" not in head:
        writer.write(b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 1\r\n\r\n" + server.body)
        return
    writer.write(b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Type: text/event-stream\r\n")
    writer.write(b"Transfer-Encoding: chunked\r\n\r\n1\r\n%s\r\n" % server.body)
    server.go_on.acquire(timeout=60)
    writer.write(b"3\r\nend\r\n0\r\n\r\n")


def _tcp(server, reader, writer):
    if reader.read(4) == b"\x00who":
        writer.write(server.body)


def _fastcgi(server, reader, writer):
    while True:
        version, kind, request, length, padding = struct.unpack("!BBHHBx", reader.read(8))
        if version != 1:
            return
        reader.read(length + padding)
        if kind == _FCGI_STDIN and not length:
            break
    page = b"Content-Type: text/plain\r\nContent-Length: 1\r\n\r\n" + server.body
    for kind, content in ((_FCGI_STDOUT, page), (_FCGI_STDOUT, b""), (_FCGI_END, bytes(8))):
        writer.write(struct.pack("!BBHHBx", 1, kind, request, len(content), 0) + content)


@contextmanager
def backends_for(kind, folder):
    """Their ports, and the servers if they are of this process."""
    if kind == "http2":
        ports = free_ports(COUNT)
        sites = "".join(
            f"server {{ listen 127.0.0.1:{port} http2; if ($server_protocol != HTTP/2.0) {{ return 444; }}"
            f" return 200 {number}; }}"
            for number, port in enumerate(ports)
        )
        with running_file("nginx", f"events {{}} http {{ {NGINX_PATHS} {sites} }}", folder, ports[-1]):
            yield ports, []
        return
    with ExitStack() as stack:
        servers = [Server({"tcp": _tcp, "fastcgi": _fastcgi}.get(kind, _http), at) for at in range(COUNT)]
        for server in servers:
            stack.callback(server.stop)
        yield [server.port for server in servers], servers


NGINX_PATHS = "access_log off; " + " ".join(
    f"{each}_temp_path t;" for each in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
)


def ask(kind, port, servers, client):
    """The number of the backend that answered, or None. The first sticky clients ask twice."""
    if kind == "tcp":
        with socket.create_connection(("127.0.0.1", port), timeout=60) as connection, suppress(OSError):
            connection.sendall(b"\x00who")
            return _number(connection.recv(1))
        return None
    headers = {"X-User": f"user-{client * 7919}"}
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", "/stream" if kind == "streaming" else "/job.php", headers=headers)
        answer = connection.getresponse()
        number = _number(answer.read(1)) if answer.status == 200 else None
        if kind == "streaming" and number is not None:
            servers[number].go_on.release()
            assert answer.read() == b"end"
        if kind == "sticky" and number is not None and client < 30:
            answer.read()
            connection.close()
            cookie = (answer.getheader("Set-Cookie") or "").partition(";")[0]
            connection.request("GET", "/again", headers=headers | {"Cookie": cookie})
            assert _number(connection.getresponse().read()) == number
        return number


def _number(body):
    return int(body) if body.isdigit() else None
