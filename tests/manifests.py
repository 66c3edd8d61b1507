"""Renders and validates deploy/kubernetes: `python3 tests/manifests.py WATERBEAR [IMAGE]`.

With an image, it also starts each pod as a container, and sees them form a cluster. That needs root, as a kubelet does.
"""

import base64
import http.client
import ipaddress
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

from containers import Inside, docker, inspect, logs_on_failure
from processes import ROOT, eventually

FOLDER = ROOT / "deploy/kubernetes"
NAME = f"waterbear-test-{os.getpid()}"


def render(waterbear, scratch):
    rendered = subprocess.check_output(["kubectl", "kustomize", FOLDER], text=True)
    command = [FOLDER / "enrol", FOLDER / "bottling", scratch / "keys"]
    rendered += subprocess.check_output(command, text=True, env={**os.environ, "WATERBEAR": waterbear})
    (scratch / "all.yaml").write_text(rendered)
    validate = [Path(sys.executable).with_name("kubernetes-validate"), "--strict", scratch / "all.yaml"]
    said = subprocess.run(validate, capture_output=True, text=True, check=False)
    objects = list(yaml.safe_load_all(rendered))
    assert said.returncode == 0 and said.stdout.count(" passed for ") == len(objects), said.stdout + said.stderr
    return objects


def project_files(folder, files, mode, group):
    """As a kubelet does: the files are links into a hidden folder, which is exchanged in one step."""
    folder.mkdir(exist_ok=True)
    version = Path(tempfile.mkdtemp(prefix="..", dir=folder))
    version.chmod(0o755)
    for name, contents in files.items():
        (version / name).write_bytes(contents)
        (version / name).chmod(mode)
        os.chown(version / name, 0, group)
    (folder / "..next").symlink_to(version.name)
    (folder / "..next").replace(folder / "..data")
    for name in files.keys() - {own.name for own in folder.iterdir()}:
        (folder / name).symlink_to(f"..data/{name}")


def selects(selector, labels):
    terms = selector.get("matchExpressions", [])
    assert all(own["operator"] == "In" for own in terms)
    return selector.get("matchLabels", {}).items() <= labels.items() and all(
        labels.get(own["key"]) in own["values"] for own in terms
    )


class Pod:
    def __init__(self, workload, number):
        template, self.name = workload["spec"]["template"], f"{workload['metadata']['name']}-{number}"
        self.spec, self.labels, self.id = template["spec"], template["metadata"]["labels"], f"{NAME}-{self.name}"
        (self.container,) = self.spec["containers"]
        self.host, self.subdomain = self.spec.get("hostname", f"{self.name}-x7k2p"), self.spec.get("subdomain")
        if workload["kind"] == "StatefulSet":
            self.host, self.subdomain = self.name, workload["spec"]["serviceName"]
        self.volumes = {own["name"]: own for own in self.spec["volumes"]}
        self.volumes |= {own["metadata"]["name"]: {} for own in workload["spec"].get("volumeClaimTemplates", [])}

    def mount(self, mount, named, scratch):
        volume, folder = self.volumes[mount["name"]], scratch / f"{self.name}-{mount['name']}"
        group = self.spec["securityContext"]["fsGroup"]
        if "secret" in volume:
            data = named["Secret", volume["secret"]["secretName"]]["data"]
            project_files(
                folder,
                {name: base64.b64decode(own) for name, own in data.items()},
                volume["secret"]["defaultMode"],
                group,
            )
        elif "configMap" in volume:
            data = named["ConfigMap", volume["configMap"]["name"]]["data"]
            project_files(folder, {name: own.encode() for name, own in data.items()}, 0o644, group)
        else:
            folder.mkdir()
            os.chown(folder, 0, group)
            folder.chmod(0o2775)
        return f"--volume={folder}:{mount['mountPath']}:{'ro' if mount.get('readOnly') else 'rw'}"

    def start(self, image, named, scratch):
        pod, own = self.spec["securityContext"], self.container["securityContext"]
        flags = [f"--user={pod['runAsUser']}:{pod['runAsGroup']}", f"--read-only={own['readOnlyRootFilesystem']}"]
        flags += [f"--cap-drop={name}" for name in own["capabilities"]["drop"]]
        flags += [f"--memory={self.container['resources']['limits']['memory'].removesuffix('i')}"]
        flags += [f"--env={own['name']}={own['value']}" for own in self.container.get("env", [])]
        flags += [self.mount(own, named, scratch) for own in self.container["volumeMounts"]]
        if self.subdomain:
            service = named["Service", self.subdomain]["spec"]
            assert service["publishNotReadyAddresses"] and service["selector"].items() <= self.labels.items()
            flags += [f"--network-alias={self.host}.{self.subdomain}"]
        flags += [
            f"--name={self.id}",
            f"--hostname={self.host}",
            f"--network={NAME}",
            f"--label={NAME}",
            "--no-healthcheck",
        ]
        docker("run", "--detach", *flags, image, *self.container["args"])
        state = inspect(self.id)
        self.address, self.pid = state["NetworkSettings"]["Networks"][NAME]["IPAddress"], state["State"]["Pid"]

    def passes(self, probe):
        asked = self.container[probe]["httpGet"]
        port = next(own["containerPort"] for own in self.container["ports"] if own["name"] == asked["port"])
        try:
            connection = http.client.HTTPConnection(self.address, port, timeout=3)
            connection.request("GET", asked["path"])
            return connection.getresponse().status == 200
        except OSError:
            return False

    def callees(self):
        rows = [own.split() for own in Path(f"/proc/{self.pid}/net/tcp").read_text().splitlines()]
        remotes = [own[2].split(":") for own in rows if own[3] == "01"]
        return {str(ipaddress.ip_address(bytes.fromhex(host)[::-1])) for host, port in remotes if int(port, 16) == 7400}


def check_policies(objects, pods):
    """They allow each call between members that is open now, and no call from the console to a device."""

    def allows(pod, direction, side, other):
        policies = [own["spec"] for own in objects if own["kind"] == "NetworkPolicy"]
        rules = [rule for own in policies if selects(own["podSelector"], pod.labels) for rule in own.get(direction, [])]
        peers = [peer for rule in rules if {"port": 7400} in rule["ports"] for peer in rule[side]]
        return any(selects(own["podSelector"], other.labels) for own in peers)

    calls = [(pod, other) for pod in pods.values() for other in pods.values() if other.address in pod.callees()]
    assert (pods["bottling-filler-0"], pods["bottling-packer-0"]) in calls
    for pod, other in calls:
        assert allows(pod, "egress", "to", other) and allows(other, "ingress", "from", pod), (pod.name, other.name)
    assert not allows(pods["bottling-filler-0"], "ingress", "from", pods["console-0"])


def run_pods(objects, image, scratch):
    named = {(own["kind"], own["metadata"]["name"]): own for own in objects}
    workloads = [own for own in objects if own["kind"] in ("Deployment", "StatefulSet")]
    pods = {
        pod.name: pod for own in workloads for pod in (Pod(own, number) for number in range(own["spec"]["replicas"]))
    }
    for pod in pods.values():
        pod.start(image, named, scratch)
    for pod in pods.values():
        eventually(
            f"{pod.name} was ready", lambda pod=pod: pod.passes("livenessProbe") and pod.passes("readinessProbe")
        )
    client = Inside(pods["console-0"].id)
    status = client.until("the goal was guarded", lambda own: own["contracts"])
    assert [own["reachable"] for own in status["nodes"]] == [True] * 3
    client.await_events("Pack.EO1", 3)
    check_policies(objects, pods)

    files = named["ConfigMap", "bottling-project"]["data"]
    goal = '[[goal]]\nname = "valves-apart"\nnever = "Juice.OUT AND Lye.OUT"\n'
    files = {
        "Bottling.sys": files["Bottling.sys"].replace("T#500ms", "T#450ms"),
        "waterbear.toml": files["waterbear.toml"] + goal,
    }
    project_files(scratch / "bottling-project-0-project", {name: own.encode() for name, own in files.items()}, 0o644, 0)
    client.until("the ConfigMap's new goal was applied", lambda own: len(own["goals"]) == 2)
    assert client("read", "Takt.DT") == '"T#450ms"'


def main(waterbear, image=None):
    with tempfile.TemporaryDirectory() as scratch:
        objects = render(waterbear, Path(scratch))
        print(f"{len(objects)} objects are rendered, and valid in strict mode")
        if not image:
            return
        docker("network", "create", "--internal", NAME)
        try:
            with logs_on_failure(NAME):
                run_pods(objects, image, Path(scratch))
        finally:
            if started := docker("ps", "--all", "--quiet", "--filter", f"label={NAME}").split():
                docker("rm", "--force", *started)
            docker("network", "rm", NAME)
    print("their containers form a cluster, and the plant follows its ConfigMap")


if __name__ == "__main__":
    main(*sys.argv[1:])
