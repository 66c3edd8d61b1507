//! The command as a process: its signals, its standard streams, its memory and its address.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::harness::{PAIR, Process, Site, eventually, free_address};
use crate::independence::pair_beside_faults;
use crate::remote_io::RemoteIo;

/// Runs a shell's line in the site's folder, with the command as `$0`.
fn shell(site: &Site, line: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", line, env!("CARGO_BIN_EXE_waterbear")]).current_dir(site.path(""));
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

#[test]
fn a_hangup_makes_outputs_safe_unless_it_is_to_be_ignored() {
    let module = RemoteIo::start();
    let site = Site::new(&format!(
        "system\nuse Motor: QX\nset Motor.QI := TRUE\n\nmanifest\n[[io]]\nblock = 'Motor'\nid = 'modbus[{}:1:::c0]'\nsafe = false",
        module.address
    ));
    let start = |line| {
        let up = Process(shell(&site, line).spawn().unwrap()).ready();
        site.ok("trigger Motor.INIT");
        module.expect("open c0=0");
        site.ok("trigger Motor.REQ OUT=TRUE");
        module.expect("c0=1");
        up.signal("HUP");
        up
    };
    assert!(start("exec env --default-signal=HUP $0 up plant").0.wait().unwrap().success());
    module.expect("c0=0 closed");
    let _up = start("trap '' HUP; exec $0 up plant");
    assert_eq!(site.ok("read Motor.OUT"), "true");
}

#[test]
fn an_interrupt_ends_a_start_that_is_stuck() {
    let site = Site::new("");
    let mut up = Process(shell(&site, "mkfifo Stuck.sys && exec $0 up Stuck.sys").spawn().unwrap());
    let open = || std::fs::File::options().write(true).open(site.path("Stuck.sys")).map_err(|error| error.to_string());
    let _never_written = eventually("it read the project", open);
    up.signal("INT");
    assert!(up.0.wait().unwrap().success());
}

#[test]
fn output_that_cannot_be_written_is_an_error_and_a_reader_that_has_gone_is_none() {
    let site = Site::new(PAIR);
    for command in ["check plant --json", "synthesize plant", "completions bash", "--help"] {
        let output = shell(&site, &format!("$0 {command} >/dev/full")).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && said.contains("error: cannot write the output"),
            "{command}: {said}"
        );
    }
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert!(site.command("synthesize plant").stdout(writer).status().unwrap().success());
}

#[test]
fn a_log_that_nobody_reads_holds_nothing_up() {
    let site = Site::new(&pair_beside_faults(1));
    let mut up = Process(shell(&site, "exec $0 up plant").spawn().unwrap()).ready();
    // This fills the pipe.
    let mut log_writer = std::fs::File::options().write(true).open(format!("/proc/{}/fd/2", up.0.id())).unwrap();
    std::thread::spawn(move || std::io::Write::write_all(&mut log_writer, &[b'\n'; 1 << 20]));
    site.output("trigger Go.EI");
    site.violate_the_goal();
    site.until("/contracts/0/goal", "apart");
    let mut lines = BufReader::new(up.0.stderr.take().unwrap()).lines().map_while(Result::ok);
    assert!(lines.any(|line| line.contains("goal apart is violated")), "what has waited is written later");
}

#[test]
fn a_system_that_is_too_large_is_refused_before_it_is_allocated() {
    let ty = |name: &str| format!("type {name}\nin REQ\nout CNF\nvar N: ARRAY[0..3999999] OF LINT\non REQ => CNF\n\n");
    for types in [1, 100] {
        let declarations: String = (0..types).map(|at| ty(&format!("Big{at}"))).collect();
        let blocks = Vec::from_iter((0..100).map(|at| format!("B{at}: Big{}", at % types))).join(", ");
        let site = Site::new(&format!("{declarations}system\nuse {blocks}"));
        let output = shell(&site, "ulimit -v 2000000; exec $0 check plant").output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(text.contains("the system's blocks take more than 2 GiB"), "{types} types: {text}");
    }
}

/// The address is one for documentation, which no machine has. Nothing is sent to it.
#[test]
fn an_agent_runs_its_blocks_although_its_address_is_not_assigned_yet() {
    let site =
        Site::new(&pair_beside_faults(1).replace("system\n", "system\nuse Boot: E_RESTART\nwire Boot.COLD > Go.EI\n"));
    site.ok(&format!("enrol plant --out .waterbear --node {} --device local={}", free_address(), free_address()));
    let _node = site.spawn("serve .waterbear/node-1.toml").ready();
    let _agent = site.spawn("agent .waterbear/device-local.toml --listen 192.0.2.1:7000").ready();
    site.until("/incidents/0/kind", "fault");
}
