"""An outside generator: sends each product along the route with the fewest moves.

python3 examples/generator/generator.py 127.0.0.1:7070 .waterbear/generator-shortest.toml
waterbear up simulation/plants/line --generator shortest=127.0.0.1:7070
"""

import json
import sys
import time
import tomllib
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import grpc

# grpcio-tools compiles the .proto files that it finds on this path.
sys.path.append(str(Path(__file__).resolve().parents[2] / "proto"))
messages, services = grpc.protos_and_services("waterbear/v1/generation.proto")

Table = dict[str, Any]


def shortest_route(line: Table, recipe: list[str], down: set[str]) -> list[str] | None:
    """Its stops are `STATION:FUNCTION` where work is done, and `STATION` elsewhere."""
    stations = {own["name"]: own for own in line["station"] if own.get("device", "").split(".")[0] not in down}
    links = [(link["from"], link["to"]) for link in line.get("link", [])]
    links += [(link["to"], link["from"]) for link in line.get("link", []) if link.get("both_ways")]
    entry, end = line.get("entry", line["station"][0]["name"]), line.get("exit", line["station"][-1]["name"])
    pending, seen = deque([(entry, 0, [entry])]), set()
    while pending:
        station, done, path = pending.popleft()
        if station not in stations or (station, done) in seen:
            continue
        seen.add((station, done))
        if (station, done) == (end, len(recipe)):
            return path
        if done < len(recipe) and recipe[done] in stations[station].get("functions", {}):
            pending.appendleft((station, done + 1, [*path, f"{station}:{recipe[done]}"]))
        pending.extend((to, done, [*path, to]) for start, to in links if start == station)
    return None


class Generator:
    def Generate(self, request: Any, context: grpc.ServicerContext) -> Any:
        situation, files = request.situation, request.project.files
        manifest = next((text for name, text in files.items() if Path(name).name == "waterbear.toml"), b"")
        line = tomllib.loads(manifest.decode("utf-8-sig")).get("production")
        if situation.goal or not situation.absent or line is None:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, "it only routes a line around absent devices")
        arrangement = f"absent = {json.dumps(list(situation.absent))}\n"
        for product in line["product"]:
            path = shortest_route(line, product["recipe"], {*situation.absent, *situation.excluded})
            if path is None:
                context.abort(grpc.StatusCode.FAILED_PRECONDITION, f"{product['name']} has no route")
            arrangement += f"[[route]]\nproduct = {json.dumps(product['name'])}\npath = {json.dumps(path)}\n"
        return messages.GenerateResponse(strategies=[{"arrangement": arrangement, "method": "the fewest moves"}])


def certificates(path: Path) -> Any:
    """The generator's own, once the file is there. Only the plant's members can connect."""
    if not path.exists():
        return None
    own = tomllib.loads(path.read_text())
    pair = (own["key"].encode(), own["certificate"].encode())
    return grpc.ssl_server_certificate_configuration([pair], own["authority"].encode())


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit("usage: generator.py HOST:PORT CREDENTIALS")
    path = Path(sys.argv[2])
    if not path.exists():
        print(f"waiting for {path}, which `up`, `enrol` or `join` writes", file=sys.stderr)
    while (first := certificates(path)) is None:
        time.sleep(0.05)
    # The file is read for each connection, so `rotate` needs no restart.
    credentials = grpc.dynamic_ssl_server_credentials(first, lambda: certificates(path), True)
    server = grpc.server(ThreadPoolExecutor(max_workers=4), options=[("grpc.max_receive_message_length", 256 << 20)])
    services.add_GenerationServicer_to_server(Generator(), server)
    port = server.add_secure_port(sys.argv[1], credentials)
    server.start()
    print(f"ready on port {port}", flush=True)
    server.wait_for_termination()


if __name__ == "__main__":
    main()
