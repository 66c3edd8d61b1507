"""A cluster of processes beside Prometheus and an OTLP receiver: `python3 tests/telemetry.py WATERBEAR`."""

import gzip
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import urllib.parse
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import grpc
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from processes import ROOT, Client, copy_plant, eventually, free_address, running

MEMBERS = ["node-1", "node-2", "node-3", "device-Controller"]
QUICK = {"OTEL_BSP_SCHEDULE_DELAY": "200", "OTEL_BLRP_SCHEDULE_DELAY": "200", "OTEL_METRIC_EXPORT_INTERVAL": "500"}
# With a task, and no strategy made in advance, so that the generator and the validators are in the trace.
TASK = '[[task]]\nsource = "Takt.EO"\nperiod = "400ms"\n'
EDITS = [("[adaptation]", f"{TASK}[adaptation]\nprepare = false\narm = false")]


def attributes(holder):
    return {own.key: own.value.string_value for own in holder.attributes}


class Receiver:
    """Keeps each span with its resource, each metric's name, and each log record."""

    def __init__(self):
        self.spans, self.metrics, self.logs = [], set(), []

    def take(self, path, body):
        if "trace" in path:
            for own in ExportTraceServiceRequest.FromString(body).resource_spans:
                self.spans += [(span, attributes(own.resource)) for scope in own.scope_spans for span in scope.spans]
        elif "metrics" in path:
            for own in ExportMetricsServiceRequest.FromString(body).resource_metrics:
                self.metrics |= {metric.name for scope in own.scope_metrics for metric in scope.metrics}
        else:
            for own in ExportLogsServiceRequest.FromString(body).resource_logs:
                self.logs += [record for scope in own.scope_logs for record in scope.log_records]
        return b""

    @contextmanager
    def over_http(self):
        take = self.take

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                assert self.headers["x-key"] == "secret"
                take(self.path, gzip.decompress(self.rfile.read(int(self.headers["Content-Length"]))))
                self.send_response(200)
                self.end_headers()

            def log_message(self, *_):
                pass

        with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
            threading.Thread(target=server.serve_forever, daemon=True).start()
            options = {"HEADERS": "x-key=secret", "COMPRESSION": "gzip"}
            yield {"ENDPOINT": f"http://127.0.0.1:{server.server_port}", **options}
            server.shutdown()

    @contextmanager
    def over_grpc(self):
        take = self.take

        class Handler(grpc.GenericRpcHandler):
            def service(self, call):
                return grpc.unary_unary_rpc_method_handler(lambda body, _: take(call.method, body))

        server = grpc.server(ThreadPoolExecutor(1), [Handler()])
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        yield {"ENDPOINT": f"http://127.0.0.1:{port}", "PROTOCOL": "grpc"}
        server.stop(0)


def environment(options):
    return os.environ | QUICK | {f"OTEL_EXPORTER_OTLP_{name}": value for name, value in options.items()}


def adapt(client):
    client("trigger", "Vertical.CONFIG", "INTERLOCK=FALSE")
    eventually("the incident had its loss", lambda: any(own["loss"] for own in client.status()["incidents"]))


def check_trace(receiver):
    def whole_trace():
        roots = [span for span, _ in receiver.spans if span.name == "adaptation"]
        trace = [own for own in receiver.spans if roots and own[0].trace_id == roots[0].trace_id]
        names = {span.name.removeprefix("waterbear.v1.") for span, _ in trace}
        calls = {"Generation/Generate", "Selection/Rank", "Selection/Poll", "Validator/Validate", "Knowledge/Transact"}
        phases = {"monitoring", "analysis", "planning", "execution"}
        processes = {resource["service.instance.id"] for _, resource in trace}
        ids = {span.span_id for span, _ in trace}
        orphans = [span.name for span, _ in trace if span.parent_span_id not in ids]
        complete = names >= calls | phases | {"Agent/Prepare", "Agent/Settle"} and len(processes) == len(MEMBERS)
        return complete and orphans == ["adaptation"] and (roots, trace)

    [root], trace = eventually("one connected trace had every role and process", whole_trace)
    assert len(trace) == len(receiver.spans), "there are spans outside the adaptation's trace"
    assert {attributes(span).get("waterbear.member") for span, _ in trace} == {None, *MEMBERS}
    assert {resource["service.name"] for _, resource in trace} == {"waterbear"}
    assert [own.name for own in root.events][-4:] == ["certified", "committed", "enacted", "resolved"]
    enacted = eventually("logs came", lambda: [own for own in receiver.logs if "enacted" in own.body.string_value])
    assert enacted[0].trace_id == root.trace_id
    wanted = {"waterbear_quality_ratio", "waterbear_events_delivered", "waterbear_node_leader"}
    eventually("metrics came", lambda: wanted <= receiver.metrics)


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as answer:
        return answer.read()


def check_dashboard(prometheus):
    def ask(path):
        try:
            return json.loads(fetch(f"http://{prometheus}/api/v1/{path}"))["data"]
        except OSError:
            return {"result": []}

    def query(expression):
        eventually(f"{expression} gave data", lambda: ask(f"query?query={urllib.parse.quote(expression)}")["result"])

    dashboard = json.loads((ROOT / "deploy/grafana/waterbear.json").read_text())
    expressions = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    for expression in expressions:
        query(re.sub(r"\$__\w+", "1m", expression.replace("$plant", "cylinders")))
    query(re.fullmatch(r"label_values\((\w+), plant\)", dashboard["templating"]["list"][1]["query"])[1])
    for name in set(re.findall(r"waterbear_\w+", (ROOT / "deploy/prometheus/alerts.yaml").read_text())):
        query(name)
    query('sum(waterbear_adaptations_total{plant="cylinders"}) == 1')
    query("sum(waterbear_incident_loss_seconds_total) > 0")
    query(f'sum(up{{job="waterbear"}}) == {len(MEMBERS)}')
    assert {rule["health"] for rule in ask("rules")["groups"][0]["rules"]} <= {"ok", "unknown"}
    return len(expressions)


def start_prometheus(stack, folder, targets):
    text = (ROOT / "deploy/prometheus/prometheus.yaml").read_text().replace("5s", "1s")
    text = text.replace("alerts.yaml", str(ROOT / "deploy/prometheus/alerts.yaml"))
    Path(folder, "prometheus.yaml").write_text(text.replace('["127.0.0.1:9464"]', json.dumps(targets)))
    address = free_address()
    flags = [f"--config.file={folder}/prometheus.yaml", f"--storage.tsdb.path={folder}/tsdb", "--log.level=error"]
    stack.enter_context(running("prometheus", f"--web.listen-address={address}", *flags))
    return address


def check_cluster(waterbear, folder):
    receiver, plant = Receiver(), copy_plant("cylinders", folder, *EDITS)
    subprocess.run([waterbear, "enrol", plant, "--out", f"{folder}/keys"], check=True, capture_output=True)
    with ExitStack() as stack:
        # The nodes send over HTTP, and the agent over gRPC.
        ways = [stack.enter_context(receiver.over_http())] * 3 + [stack.enter_context(receiver.over_grpc())]
        processes = []
        for name, options in zip(MEMBERS, ways, strict=True):
            command = ["serve" if "node" in name else "agent", f"{folder}/keys/{name}.toml", "--metrics", "127.0.0.1:0"]
            processes.append(stack.enter_context(running(waterbear, *command, env=environment(options))))
        assert all(own.stdout.readline().startswith("ready") for own in processes)
        urls = [own.stdout.readline().split()[1] for own in processes]
        prometheus = start_prometheus(stack, folder, [urllib.parse.urlsplit(own).netloc for own in urls])
        adapt(Client(waterbear, f"{folder}/keys/client.toml"))
        check_trace(receiver)
        for url in urls:
            subprocess.run(["promtool", "check", "metrics"], input=fetch(url), check=True)
        print(f"one trace of {len(receiver.spans)} spans, and data for all {check_dashboard(prometheus)} queries")


def check_dead_collector(waterbear, folder):
    """It takes connections and never answers, and an export would wait for longer than any check does."""
    with socket.create_server(("127.0.0.1", 0)) as silent:
        options = {"ENDPOINT": f"http://127.0.0.1:{silent.getsockname()[1]}", "TIMEOUT": "3600000"}
        with running(waterbear, "up", f"{folder}/cylinders", "--data", f"{folder}/up", env=environment(options)) as up:
            assert up.stdout.readline().startswith("ready")
            silent.settimeout(60)
            with silent.accept()[0]:
                adapt(Client(waterbear, f"{folder}/up/client.toml"))
                up.terminate()
                assert up.wait(60) == 0
    print("a collector that hangs holds up neither an adaptation nor a shutdown")


def check_unsupported_values(waterbear, folder):
    receiver = Receiver()
    with receiver.over_http() as options:
        variables = environment(options | {"PROTOCOL": "http/json", "COMPRESSION": "zstd"})
        variables |= {"OTEL_METRICS_EXPORTER": "prometheus", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": "nowhere"}
        command = [waterbear, "up", f"{folder}/cylinders", "--data", f"{folder}/partly"]
        with running(*command, env=variables, stderr=subprocess.PIPE) as up:
            warnings = "".join(up.stderr.readline() for _ in range(4))
            assert all(own in warnings for own in ["`prometheus`", "`http/json`", "`zstd`", "no traces"]), warnings
            eventually("logs came", lambda: receiver.logs)
    assert not receiver.metrics
    print("a value that is not supported turns off only its own setting")


def main(waterbear):
    subprocess.run(["promtool", "check", "config", ROOT / "deploy/prometheus/prometheus.yaml"], check=True)
    subprocess.run(["promtool", "test", "rules", ROOT / "tests/alerts.yaml"], check=True)
    with tempfile.TemporaryDirectory() as folder:
        check_cluster(waterbear, folder)
        check_dead_collector(waterbear, folder)
        check_unsupported_values(waterbear, folder)


if __name__ == "__main__":
    main(sys.argv[1])
