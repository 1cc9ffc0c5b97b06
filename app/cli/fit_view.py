"""A fitted system's figures beside those of its log."""

from collections.abc import Iterator

from app.cli.figures import Units, number, share, with_interval
from app.cli.layout import Table
from app.operations import Document


def show_fit(answer: Document) -> Iterator[str]:
    check, time = answer["check"], Units("s", "s").time
    rows = (
        [
            node["name"],
            f"{node['requests']:,}",
            share(node["share"]),
            time(node["service_time"]),
            number(node["service_cv"]),
            f"{node['servers']:,} ({node['servers_basis']})",
            time(node["response_time"]),
            time(node["fitted_response_time"]),
        ]
        for node in check["nodes"]
    )
    headings = [
        "Node",
        "Requests",
        "Share",
        "Service time",
        "cv",
        "Servers",
        "Mean in the log",
        "Mean, fitted",
    ]
    yield Table([headings, *rows])
    rows = (
        [name, with_interval(time, each["mean_response_time"], each.get("half_width_95")), time(each["p99"])]
        for name, each in (("The log", check["log"]), ("The fitted system", check["fitted"]))
    )
    yield Table([["Check", "Mean time", "p99"], *rows])
