"""`export` and `recommend` with the user's own file: the figures, the warnings and the refusals."""

import re

import pytest
import yaml

import apportion
from app.balancers.destination import Writing
from app.balancers.in_place import InPlace
from app.balancers.reading import ConfigFile, read_config
from optimise.request import Request
from solver.errors import Invalid, Unsupported
from tests.app.balancers.users_files import SECRET, users_file
from tests.reference import DATA

CONFIGS, LOOK_ALIKES = DATA / "inputs/configs", DATA / "inputs/look-alikes"


def pool(names="abc", node=(), **fields):
    nodes = [
        {"name": name, "servers": 4, "service_time": f"{100 * at}ms", **dict(node)}
        for at, name in enumerate(names, 1)
    ]
    return {"arrival_rate": 40, "nodes": nodes, **fields}


def addressed(ports=(8001, 8002, 8003), **fields):
    return pool([f"127.0.0.1:{port}" for port in ports], **fields)


def exported(system, config, **options):
    content = config.encode() if isinstance(config, str) else config.read_bytes()
    options = {"emit": "file", "search": "capacity", "precision": 0.05, "format": None} | options
    return apportion.export(system, config=content, **options)


def said(answer):
    return " ".join(answer.warnings)


def test_a_drained_server_is_in_neither_the_figures_nor_the_edit():
    answer = exported(pool(), CONFIGS / "haproxy-cookie.cfg")
    assert [node.name for node in answer.report.nodes] == ["a", "b"]
    assert "  server c 127.0.0.1:18703 check cookie c weight 0\n" in answer.text
    assert "balance roundrobin" in answer.text


@pytest.mark.slow
def test_a_backup_stays_one_and_is_in_the_figures():
    system = pool(["heron", "ibis", "stork"], {"mttf": "100s", "mttr": "100s"}, arrival_rate=5)
    system["accepts_when_down"] = False
    answer = exported(system, CONFIGS / "haproxy.cfg")
    assert answer.weights == [256, 128, 0]
    assert answer.text.endswith("  server stork 192.0.2.3:80 check backup\n")
    # It takes the jobs of the quarter of the time in which both others are down, while it is up itself.
    assert answer.report.nodes[2].throughput == pytest.approx(5 / 8, rel=0.25)
    advice = apportion.recommend(system, config=CONFIGS / "haproxy.cfg", search="capacity", precision=0.2)
    assert ([node.weight for node in advice.nodes][2], advice.chosen.weights[2]) == (0, 0)


def test_editing_the_edited_file_changes_nothing():
    once = exported(addressed(), users_file("nginx", "http"), search="gradient")
    twice = exported(addressed(), once.text, search="gradient", emit="diff")
    assert (twice.text, twice.weights) == ("", once.weights)
    assert twice.summary.startswith("Nothing needs to change.")


@pytest.mark.parametrize("program", ["nginx", "haproxy", "envoy", "traefik"])
@pytest.mark.slow
def test_the_edited_file_has_the_advised_rule_and_weights(program):
    text = users_file(program, "http")
    advice = apportion.recommend(addressed(), config=text.encode(), emit="file", precision=0.1)
    config = read_config(advice.configuration.encode())
    assert (config.dispatch, [node.weight for node in config.nodes]) == (
        advice.dispatch,
        advice.chosen.weights,
    )
    assert advice.dispatch != "least_time"
    assert SECRET in advice.configuration
    assert SECRET not in str(advice.to_dict() | {"configuration": "", "diff": ""})


@pytest.mark.slow
def test_a_sticky_pool_keeps_its_rule_and_hears_what_that_costs():
    system = addressed((18701, 18702, 18703))
    advice = apportion.recommend(system, config=CONFIGS / "nginx-ip-hash.conf", emit="file", precision=0.1)
    assert "ip_hash" in advice.advice
    assert "random" not in advice.advice
    assert re.sub(r" weight=\d+", "", advice.configuration) == (CONFIGS / "nginx-ip-hash.conf").read_text()
    assert re.search(r"Giving it up for least_connections .* by about \d+%", said(advice))


def test_a_rule_is_chosen_only_if_the_release_has_it():
    def withheld(config, **options):
        system, file = apportion.read(addressed(), config=config.encode()), ConfigFile.of(config.encode())
        return set(InPlace(system, file, Writing(**options), Request()).withheld)

    text = users_file("nginx", "http")
    assert withheld(text) == withheld(text, balancer_version="1.30.9") == {"least_time"}
    assert withheld(text, balancer_version="1.31") == set()
    assert withheld(text.replace("app {", "app { least_time last_byte;")) == set()
    with pytest.raises(Unsupported, match=r"needs nginx 1\.31"):
        exported(addressed(), text, dispatch="least_time", balancer_version="1.22")


def test_the_figures_have_the_files_own_failover_and_better_is_only_suggested():
    outages = {"mttf": "900s", "mttr": "100s", "accepts_when_down": False}
    system, text = (
        addressed(node=outages, arrival_rate=5, retries=2, detection_delay=2),
        users_file("haproxy", "http"),
    )
    plain, better = (exported(system, text, failover=each) for each in (False, True))
    assert re.sub(r" weight [1-9]\d*", "", plain.text) == text
    # With no checks and no retries, a node loses its share for the tenth of the time that it is down.
    assert plain.report.loss_probability == pytest.approx(0.1, rel=0.15)
    assert better.report.loss_probability < 0.005
    assert "option redispatch 1" in better.text
    assert "check inter 500ms fall 4" in better.text
    before, after = re.search(r"Better failover.* lost from (\S+) to (\S+),", said(plain)).groups()
    assert (float(before), float(after)) == pytest.approx((0.1, better.report.loss_probability), rel=0.5)
    assert "Nothing takes a dead node" in said(plain)
    assert "Nothing takes a dead node" not in said(better)


def test_a_long_fail_timeout_keeps_a_repaired_node_out():
    report = apportion.evaluate(
        LOOK_ALIKES / "nodes2-flaky.yaml", config=LOOK_ALIKES / "nginx-long-fail-timeout.conf", precision=0.03
    )
    # Two hours in service at half the jobs, and then two hours left out.
    assert report.nodes[1].traffic_share == pytest.approx(0.25, abs=0.04)
    assert "fail_timeout of 7,200 s is long" in said(report)


def test_locality_weights_come_before_least_request():
    config = LOOK_ALIKES / "envoy-locality-least-request.yaml"
    report = apportion.evaluate(LOOK_ALIKES / "nodes3.yaml", config=config, precision=0.05)
    assert report.mean_response_time == pytest.approx(1.8, rel=0.03)


def test_an_idle_limit_is_no_timeout_for_jobs_that_must_be_streamed():
    text = users_file("nginx", "http").replace("proxy_pass", "proxy_read_timeout 50ms; proxy_pass")
    report = apportion.evaluate(addressed(arrival_rate=5), config=text.encode(), precision=0.1)
    assert report.loss_probability == 0
    assert "taken to be streamed" in said(report)


@pytest.mark.slow
def test_with_no_safe_edit_the_reason_and_the_weights_are_given():
    text = users_file("nginx", "http").replace("keepalive 8;", "include more.conf;")
    words = r"not edited, because the upstream includes .* are: .*:8001 6, .*:8002 3, .*:8003 2\."
    with pytest.raises(Unsupported, match=words) as refusal:
        exported(addressed(), text)
    assert SECRET not in repr(refusal.value.facts)
    block = exported(addressed(), text, emit="block")
    assert re.search(words, said(block))
    assert all(line.startswith("#") for line in block.text.splitlines())
    advice = apportion.recommend(
        addressed(), config=text.encode(), emit="file", search="capacity", precision=0.2
    )
    assert (advice.configuration, advice.to_dict().get("diff")) == (text, None)


@pytest.mark.parametrize(
    ("ports", "words"),
    [((8001, 8002), "says nothing of server"), ((8001, 8002, 8003, 9), "no server for node")],
)
def test_the_system_and_the_file_must_have_the_same_servers(ports, words):
    with pytest.raises(Unsupported, match=words):
        exported(addressed(ports), users_file("nginx", "http"))


def test_options_that_need_the_file_or_its_format_are_refused_without():
    for options in ({"emit": "diff"}, {"failover": True}):
        with pytest.raises(Invalid, match="Give it as config"):
            apportion.export(pool(), format="nginx", **options)
    with pytest.raises(Invalid, match="cannot be edited into haproxy"):
        exported(addressed(), users_file("nginx", "http"), format="haproxy")


@pytest.mark.slow
def test_litellms_other_groups_and_variables_are_left_alone():
    path = CONFIGS / "litellm-environment.yaml"
    advice = apportion.recommend(
        pool("ab", arrival_rate=10), config=path, config_name="llama", emit="file", precision=0.1
    )
    assert (advice.dispatch, advice.configuration) == ("least_connections", path.read_text())
    block = yaml.safe_load(exported(pool("ab"), path, name="llama", emit="block").text)
    assert list(block) == ["model_list"]
    assert (
        block["model_list"][0]["litellm_params"]
        == yaml.safe_load(path.read_text())["model_list"][0]["litellm_params"]
    )


@pytest.mark.slow
def test_the_advice_says_so_when_only_a_withheld_rule_keeps_a_quota():
    path = CONFIGS / "litellm-environment.yaml"
    answer = apportion.recommend(pool("ab"), config=path, config_name="llama", precision=0.1)
    assert answer.advice.endswith("equal weights); but it breaks the limits or a max_rate.")
    assert "random with weights in proportion to capacity meets them" in answer.warnings[0]


def test_tokens_turn_litellms_quotas_and_prices_into_those_of_a_job():
    names = ["openai", "anthropic", "azure", "h100", "a100"]
    system = apportion.read(pool(names), config=CONFIGS / "litellm-quotas.yaml", tokens=(1500, 300))
    assert [node.max_rate for node in system.nodes[:3]] == pytest.approx([250 / 60, 400 / 108, 300 / 108])
    assert [node.cost_per_job for node in system.nodes] == pytest.approx([0.0054, 0.009, 0.0054, 0, 0])
    without = apportion.read(pool(names), config=CONFIGS / "litellm-quotas.yaml")
    assert (without.nodes[0].max_rate, without.nodes[0].cost_per_job) == (pytest.approx(500 / 60), 0)
    assert "Give the option tokens" in said(without)


def test_a_file_that_does_not_repeat_posts_is_not_made_to_by_way_of_a_saved_system():
    config = b"backend a\n option redispatch\n retry-on conn-failure\n server a h:1\n server b h:2\n"
    system = apportion.read(pool("ab"), config=config)
    assert (
        "non_idempotent"
        not in apportion.export(system, format="nginx", search="capacity", precision=0.2).text
    )


def test_retry_posts_false_stops_the_files_own_repeats():
    text = users_file("nginx", "http").replace("http {", "http { proxy_next_upstream error non_idempotent;")
    edited = exported(addressed(), text, retry_posts=False).text
    assert "location / { proxy_next_upstream error; proxy_pass" in edited
    assert "http { proxy_next_upstream error non_idempotent;" in edited


def test_a_strategy_that_is_not_modelled_is_not_passed_off_as_the_current_set_up():
    system = pool(["openai", "anthropic", "azure", "h100", "a100"], arrival_rate=5)
    advice = apportion.recommend(
        system, config=CONFIGS / "litellm-quotas.yaml", search="capacity", precision=0.2
    )
    assert "current" not in {row.weighting for row in advice.alternatives}
    assert "the gain over it is not known" in said(advice)
