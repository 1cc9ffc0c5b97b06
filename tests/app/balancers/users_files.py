"""Working configurations as users write them, for each balancer and kind of pool."""

import textwrap
from pathlib import Path

from tests.app.balancers.programs import installed
from tests.app.balancers.protocols import NGINX_PATHS

KINDS = ("http", "http2", "tcp", "fastcgi", "streaming", "sticky")
# Envoy and Traefik do not speak FastCGI.
CASES = [
    (program, kind)
    for program in ("nginx", "haproxy", "envoy", "traefik")
    for kind in KINDS
    if kind != "fastcgi" or program in ("nginx", "haproxy")
]
SECRET = "hunter2hunter2"
_TYPE = "type.googleapis.com/envoy.extensions"


def users_file(program, kind, port=8080, ports=(8001, 8002, 8003)):
    """Its pool is `app`, with three servers in service and a fourth that is drained."""
    return globals()[f"_{program}"](kind, port, ports)


def _nginx(kind, port, ports):
    servers = "".join(f"        server 127.0.0.1:{each};  # rack {at}\n" for at, each in enumerate(ports))
    rule = "        hash $http_x_user consistent;\n" * (kind == "sticky")
    upstream = f"    upstream app {{\n{rule}{servers}        server 127.0.0.1:1 down;\n"
    if kind == "tcp":
        folder = Path(installed("nginx") or ".").parent.parent
        modules = "".join(
            f"load_module {each};\n" for each in folder.glob("lib/nginx/modules/ngx_stream_module.so")
        )
        return (
            f"{modules}events {{}}\nstream {{\n{upstream}    }}\n"
            f"    server {{ listen 127.0.0.1:{port}; proxy_pass app; }}\n}}\n"
        )
    location = {
        "http2": "grpc_pass grpc://app;",
        "fastcgi": "fastcgi_param SCRIPT_FILENAME $uri; fastcgi_pass app; fastcgi_read_timeout 300s;",
        "streaming": "proxy_pass http://app; proxy_http_version 1.1; proxy_buffering off;",
    }.get(kind, f'proxy_pass http://app/v2/; proxy_set_header Authorization "Bearer {SECRET}";')
    return (
        f"events {{}}\nhttp {{\n    {NGINX_PATHS}\n{upstream}        keepalive 8;\n    }}\n"
        f"    server {{\n        listen 127.0.0.1:{port};\n        location / {{ {location} }}\n    }}\n}}\n"
    )


def _haproxy(kind, port, ports):
    settings = {
        "fastcgi": "    use-fcgi-app php\n",
        "streaming": "    option http-no-delay\n",
        "sticky": "    cookie SRV insert indirect nocache\n",
        "http": f"    http-request set-header Authorization {SECRET}\n",
    }.get(kind, "")
    extra = {"http2": " proto h2", "fastcgi": " proto fcgi", "sticky": " cookie s{0}"}.get(kind, "")
    servers = "".join(
        f"    server s{at} 127.0.0.1:{each}{extra.format(at)}  # rack {at}\n" for at, each in enumerate(ports)
    )
    return (
        f"global\n    maxconn 200\ndefaults\n    mode {'tcp' if kind == 'tcp' else 'http'}\n"
        "    timeout connect 5s\n    timeout client 1m\n    timeout server 1m\nfcgi-app php\n    docroot "
        f"/srv\nfrontend front\n    bind 127.0.0.1:{port}\n    default_backend app\nbackend app\n    "
        f"balance roundrobin\n{settings}{servers}    server old 127.0.0.1:1 weight 0\n"
    )


def _envoy(kind, port, ports):
    action = {"streaming": ", timeout: 0s", "sticky": ", hash_policy: [{header: {header_name: x-user}}]"}
    proxy = f"""\
"@type": {_TYPE}.filters.network.http_connection_manager.v3.HttpConnectionManager
stat_prefix: front
route_config:
  virtual_hosts:
  - name: all
    domains: ["*"]
    request_headers_to_add: [{{header: {{key: authorization, value: {SECRET}}}}}]
    routes:
    - match: {{prefix: /}}
      route: {{cluster: app{action.get(kind, "")}}}
http_filters:
- {{name: router, typed_config: {{"@type": {_TYPE}.filters.http.router.v3.Router}}}}"""
    if kind == "tcp":
        proxy = f'"@type": {_TYPE}.filters.network.tcp_proxy.v3.TcpProxy\nstat_prefix: front\ncluster: app'
    http2 = f"""\
    typed_extension_protocol_options:
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        "@type": {_TYPE}.upstreams.http.v3.HttpProtocolOptions
        explicit_http_config: {{http2_protocol_options: {{}}}}
"""
    host = (
        "        - endpoint: {{address: {{socket_address: {{address: 127.0.0.1, port_value: {}}}}}}}  # a "
        "rack\n"
    )
    return f"""\
static_resources:
  listeners:
  - address: {{socket_address: {{address: 127.0.0.1, port_value: {port}}}}}
    filter_chains:
    - filters:
      - name: front
        typed_config:
{textwrap.indent(proxy, " " * 10)}
  clusters:
  - name: app
{"    lb_policy: MAGLEV" if kind == "sticky" else "    type: STATIC"}
{http2 * (kind == "http2")}\
    load_assignment:
      cluster_name: app
      endpoints:
      - lb_endpoints:
{"".join(map(host.format, (*ports, 1)))}\
          health_status: DRAINING
"""


def _traefik(kind, port, ports):
    if kind == "tcp":
        return (
            "[tcp.routers.all]\n  rule = 'HostSNI(`*`)'\n  service = 'app'\n"
            + "".join(
                f"[[tcp.services.app.weighted.services]]\n  name = 's{at}'  # a rack\n" for at in range(3)
            )
            + "[[tcp.services.app.weighted.services]]\n  name = 's3'\n  weight = 0\n"
            + "".join(
                f"[[tcp.services.s{at}.loadBalancer.servers]]\n  address = '127.0.0.1:{each}'\n"
                for at, each in enumerate((*ports, 1))
            )
        )
    scheme = "h2c" if kind == "http2" else "http"
    servers = "".join(f"          - url: {scheme}://127.0.0.1:{each}  # a rack\n" for each in ports)
    return f"""\
http:
  routers:
    all:
      rule: PathPrefix(`/`)
      service: app
      middlewares:
        - key
  middlewares:
    key: {{headers: {{customRequestHeaders: {{Authorization: {SECRET}}}}}}}
  services:
    app:
      loadBalancer:
{"        sticky: {cookie: {}}" if kind == "sticky" else "        passHostHeader: true"}
        servers:
{servers}\
          - {{url: "{scheme}://127.0.0.1:1", weight: 0}}
"""
