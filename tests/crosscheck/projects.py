"""Random 4diac projects with small state spaces."""

import random
from dataclasses import dataclass, field
from pathlib import Path
from xml.sax.saxutils import quoteattr

GUARDS = ["", "", "", "[G]", "[NOT G]", "[H]", "[G XOR Q]", "[N > 0]", "[K = N]", "[NOT H OR N < 2]", "[T[N]]"]
STATEMENTS = [
    "Q := NOT Q;",
    "Q := G AND NOT H;",
    "Q := TRUE;",
    "Q := N >= K;",
    "N := (N + 1) MOD 3;",
    "N := K;",
    "IF G THEN N := 0; ELSIF H THEN N := 2; ELSE Q := FALSE; END_IF;",
    "CASE N OF 0: N := 1; 1: Q := G; ELSE N := 0; END_CASE;",
    "T[N] := G;",
    "N := 2 / N;",
    "N := 0; WHILE N < 2 AND T[0] DO N := N + 1; END_WHILE;",
    "IF Q THEN RETURN; END_IF; N := MAX(N - 1, 0);",
]
INTERFACE = """<InterfaceList>
<EventInputs>
<Event Name="I0"><With Var="G"/><With Var="H"/></Event><Event Name="I1"><With Var="G"/><With Var="K"/></Event>
</EventInputs>
<EventOutputs>
<Event Name="O0"><With Var="Q"/></Event><Event Name="O1"><With Var="Q"/><With Var="N"/></Event>
</EventOutputs>
<InputVars>
<VarDeclaration Name="G" Type="BOOL"/><VarDeclaration Name="H" Type="BOOL"/><VarDeclaration Name="K" Type="INT"/>
</InputVars>
<OutputVars><VarDeclaration Name="Q" Type="BOOL"/><VarDeclaration Name="N" Type="INT"/></OutputVars>
</InterfaceList>"""


@dataclass
class Project:
    blocks: list[str]
    # The input events that nothing is connected to, each with the inputs that the environment may set.
    entries: dict[str, list[str]] = field(default_factory=dict)
    # An event chain may go round for ever.
    loops: bool = False

    def events(self) -> list[str]:
        return [f"{block}.{event}" for block in self.blocks for event in ("O0", "O1")]


def block_type(rng: random.Random, name: str, most_events: int) -> str:
    """States S0 and on wait for an event. Each transition passes a state of its own, which has the actions."""
    count = rng.randint(1, 3)
    states, transitions, algorithms = [f'<ECState Name="S{at}"/>' for at in range(count)], [], []
    for at in range(2 * count + rng.randint(0, 2)):
        source, event = (at // 2, at % 2) if at < 2 * count else (rng.randrange(count), rng.randrange(2))
        code = " ".join(rng.sample(STATEMENTS, rng.randint(0, 2)))
        algorithms.append(f'<Algorithm Name="A{at}"><ST Text={quoteattr(code + " ;")}/></Algorithm>')
        sent = rng.sample(["O0", "O1"], min(rng.choice([0, 1, 1, 1, 2]), most_events))
        actions = f'<ECAction Algorithm="A{at}"/>' + "".join(f'<ECAction Output="{own}"/>' for own in sent)
        states.append(f'<ECState Name="T{at}">{actions}</ECState>')
        condition = quoteattr(f"I{event}{rng.choice(GUARDS)}")
        transitions.append(f'<ECTransition Source="S{source}" Destination="T{at}" Condition={condition}/>')
        transitions.append(f'<ECTransition Source="T{at}" Destination="S{rng.randrange(count)}" Condition="1"/>')
    variables = '<InternalVars><VarDeclaration Name="T" Type="BOOL" ArraySize="2"/></InternalVars>'
    body = f"{variables}<ECC>{''.join(states + transitions)}</ECC>{''.join(algorithms)}"
    return f'<FBType Name="{name}">{INTERFACE}<BasicFB>{body}</BasicFB></FBType>'


def instance(name: str, kind: str, parameters: dict[str, str]) -> str:
    settings = "".join(f'<Parameter Name="{key}" Value="{value}"/>' for key, value in parameters.items())
    return f'<FB Name="{name}" Type="{kind}">{settings}</FB>'


def wire_events(rng: random.Random, project: Project) -> tuple[list[str], list[tuple[str, str]]]:
    """Connections lead on to later blocks, or anywhere through a timer. With loops, an event has one receiver."""
    names, timers, wires = project.blocks, [], []
    for at, name in enumerate(names):
        receivers = names if project.loops else names[at + 1 :]
        for event in ("O0", "O1"):
            count = rng.choice([0, 1, 1, 1] if project.loops else [0, 1, 1, 2]) if receivers else 0
            targets = {f"{rng.choice(receivers)}.I{rng.randrange(2)}" for _ in range(count)}
            wires += [(f"{name}.{event}", target) for target in sorted(targets)]
    for at in range(rng.choice([0, 1, 1, 2])):
        name, kind = f"W{at}", rng.choice(["E_DELAY", "E_RDELAY", "E_CYCLE"])
        timers.append(instance(name, kind, {"DT": f"T#{rng.randint(1, 5)}ms"}))
        start, stop = rng.sample([*project.events(), "Boot.COLD"], 2)
        wires += [(start, f"{name}.START"), (stop, f"{name}.STOP")]
        wires.append((f"{name}.EO", f"{rng.choice(names)}.I{rng.randrange(2)}"))
    return timers, wires


def write_project(rng: random.Random, folder: Path) -> Project:
    project = Project([f"B{at}" for at in range(rng.randint(2, 3))], loops=rng.random() < 0.15)
    (instances, wires), data = wire_events(rng, project), []
    instances.append(instance("Boot", "E_RESTART", {}))
    for name in project.blocks:
        (folder / f"Type{name}.fbt").write_text(block_type(rng, f"Type{name}", 1 if project.loops else 2))
        parameters, free = {}, []
        for port, source in (("G", "Q"), ("H", "Q"), ("K", "N")):
            if (kind := rng.random()) < 0.4:
                data.append((f"{rng.choice(project.blocks)}.{source}", f"{name}.{port}"))
            elif kind < 0.7 or port == "K":
                parameters[port] = str(rng.randrange(3)) if port == "K" else rng.choice(["TRUE", "FALSE"])
            else:
                free.append(port)
        instances.append(instance(name, f"Type{name}", parameters))
        inputs = [f"{name}.I0", f"{name}.I1"]
        project.entries |= {own: free for own in inputs if all(own != target for _, target in wires)}
    lists = [
        "".join(f'<Connection Source="{source}" Destination="{target}"/>' for source, target in own)
        for own in (wires, data)
    ]
    network = f"{''.join(instances)}<EventConnections>{lists[0]}</EventConnections>"
    network += f"<DataConnections>{lists[1]}</DataConnections>"
    resources = '<Device Name="D"><Resource Name="R0" Type="EMB_RES"/><Resource Name="R1" Type="EMB_RES"/></Device>'
    names = [own.split('"')[1] for own in instances]
    mappings = "".join(f'<Mapping From="App.{name}" To="D.R{int(rng.random() < 0.25)}"/>' for name in names)
    application = f'<Application Name="App"><SubAppNetwork>{network}</SubAppNetwork></Application>'
    (folder / "Random.sys").write_text(f'<System Name="Random">{application}{resources}{mappings}</System>')
    return project
