"""A made-up pool as its owner would describe it: by a configuration and an access log."""

from datetime import UTC, datetime
from random import Random

SECRET = "hunter2-do-not-keep"
NGINX = f"""
upstream web {{
    server 192.0.2.1:80 weight=2;
    server 192.0.2.2:80;
}}
server {{
    location / {{
        proxy_pass http://web;
        proxy_set_header Authorization "Bearer {SECRET}";
    }}
}}
"""
SERVICE_TIMES = {"192.0.2.1:80": 0.04, "192.0.2.2:80": 0.1}
ARRIVAL_RATE = 30
START = 1_900_000_000


def is_in_use(alternative):
    return (alternative["dispatch"], alternative["weighting"]) == ("round_robin", "current")


def access_log(requests=1_500, seed=0):
    """In ingress-nginx's format. No job waits, so each node's mean is its service time."""
    random, now, lines = Random(seed), 0.0, []
    fast, slow = SERVICE_TIMES
    for index in range(requests):
        node = (fast, slow, fast)[index % 3]
        now += random.expovariate(ARRIVAL_RATE)
        took = random.gammavariate(4, SERVICE_TIMES[node] / 4)
        logged = datetime.fromtimestamp(START + now + took, UTC)
        line = (
            f'198.51.100.7 - - [{logged:%d/%b/%Y:%H:%M:%S} +0000] "GET / HTTP/1.1" 200 12 "-" "test" 80 '
            f"{took:.3f} [web] [] {node} 12 {took:.3f} 200 r{index}\n"
        )
        lines.append((now + took, line))
    return "".join(line for _, line in sorted(lines))
