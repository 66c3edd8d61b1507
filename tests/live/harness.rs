//! Starts the command's processes in a scratch folder, and ends them with the test.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use serde_json::Value;
use waterbear_membership::{Credentials, Peers, Repository};

/// Only a hung test gets this far.
const PATIENCE: Duration = Duration::from_secs(90);

/// Two controllers whose commands must not both be on. Nothing in the plant sees to that.
pub const PAIR: &str = "system
  use Left: BOOL2BOOL, Right: BOOL2BOOL, LeftValve: BOOL2BOOL, RightValve: BOOL2BOOL, Stop: E_SPLIT, Count: E_CTU
  wire Left.CNF > LeftValve.REQ, Right.CNF > RightValve.REQ, Stop.EO2 > Count.CU
  data Left.OUT > LeftValve.IN, Right.OUT > RightValve.IN

manifest
[[goal]]
name = 'apart'
never = 'Left.OUT AND Right.OUT'
[adaptation]
controllable = ['Left.CNF', 'Right.CNF']
protected = ['Stop.EO1']
prevent = false
";

/// A port below the range from which the system hands out free ones, so that nothing takes the port of a process that
/// is down for a moment.
pub fn free_address() -> String {
    static NEXT_PORT: Mutex<u16> = Mutex::new(0);
    let mut next = NEXT_PORT.lock().unwrap_or_else(PoisonError::into_inner);
    loop {
        *next += 1;
        let address = format!("127.0.0.1:{}", 12_000 + (std::process::id() % 40) as u16 * 500 + *next);
        if std::net::TcpListener::bind(&address).is_ok() {
            break address;
        }
    }
}

/// Tries until it works. An error says what was found instead.
#[track_caller]
pub fn eventually<T>(what: &str, attempt: impl Fn() -> Result<T, String>) -> T {
    let began = Instant::now();
    loop {
        match attempt() {
            Ok(result) => return result,
            Err(found) => assert!(began.elapsed() < PATIENCE, "it never happened that {what}: {found}"),
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// The incidents of one kind in a status.
pub fn incidents(status: &Value, kind: &str) -> Vec<Value> {
    status["incidents"].as_array().into_iter().flatten().filter(|incident| incident["kind"] == kind).cloned().collect()
}

pub struct Process(pub Child);

impl Process {
    pub fn ready(mut self) -> Process {
        let mut line = String::new();
        BufReader::new(self.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert!(line.starts_with("ready"), "the process said {line:?}");
        self
    }

    pub fn signal(&self, name: &str) {
        assert!(Command::new("sh").arg("-c").arg(format!("kill -{name} {}", self.0.id())).status().unwrap().success());
    }

    pub fn lines(&mut self) -> impl Iterator<Item = String> {
        BufReader::new(self.0.stdout.as_mut().unwrap()).lines().map_while(Result::ok)
    }
}

/// As `kill -9`.
impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Site(tempfile::TempDir);

impl Site {
    /// A folder with the sketch's project in `plant`.
    pub fn new(sketch: &str) -> Site {
        let site = Site(tempfile::tempdir().unwrap());
        site.project("plant", sketch);
        site
    }

    /// The same with a built-in plant.
    pub fn built_in(name: &str) -> Site {
        let (site, files) = (Site::new(""), waterbear_simulation::built_in_plant(name).unwrap());
        files.contents.iter().for_each(|(name, bytes)| site.write(&format!("plant/{name}"), bytes));
        site
    }

    /// A built-in plant whose fixes come only after a violation.
    pub fn unarmed(name: &str) -> Site {
        let site = Site::built_in(name);
        site.adapt("arm = false");
        site
    }

    /// Adds a line to the manifest's `[adaptation]`.
    pub fn adapt(&self, line: &str) {
        let manifest = std::fs::read_to_string(self.path("plant/waterbear.toml")).unwrap();
        self.write("plant/waterbear.toml", manifest.replace("[adaptation]", &format!("[adaptation]\n{line}")));
    }

    pub fn project(&self, folder: &str, sketch: &str) {
        waterbear_sketch::files(sketch)
            .contents
            .iter()
            .for_each(|(name, bytes)| self.write(&format!("{folder}/{name}"), bytes));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
    }

    /// Writes a contract with the initial state `A` to a file of its name. Semicolons part its lines.
    pub fn contract(&self, name: &str, rules: &str) {
        self.write(name, format!("contract {name}\ninitial A\n{}", rules.replace("; ", "\n")));
    }

    pub fn credentials(&self, file: &str) -> Credentials {
        Credentials::read(&self.path(file)).unwrap()
    }

    /// The repository as the member of this file reaches it. It needs a Tokio runtime.
    pub fn repository(&self, file: &str) -> Repository {
        Repository::new(&Peers::connect(&self.credentials(file)).unwrap().0)
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_waterbear"));
        command.args(line.split_whitespace()).current_dir(self.0.path());
        command
    }

    pub fn spawn(&self, line: &str) -> Process {
        Process(self.command(line).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap())
    }

    pub fn up(&self) -> Process {
        self.spawn("up plant").ready()
    }

    pub fn output(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let output = self.output(line);
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, line: &str, reason: &str) {
        let output = self.output(line);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && said.contains(reason),
            "{line} ended with {}: {said}",
            output.status
        );
    }

    /// The change is refused for this reason, the history says so, and the plant is as it was.
    #[track_caller]
    pub fn refused(&self, line: &str, reason: &str) {
        let plant = |status: Value| (status["configuration"].clone(), status["contracts"].clone());
        let before = plant(self.json("status"));
        self.fails(line, reason);
        assert_eq!(plant(self.json("status")), before);
        let last = self.json("history").as_array().unwrap().last().unwrap().clone();
        assert!(last["state"] == "refused" && last["reason"].as_str().unwrap().contains(reason), "{last:#}");
    }

    /// Waits until the value at this JSON pointer in the status is as expected.
    #[track_caller]
    pub fn until(&self, pointer: &str, expected: impl Into<Value>) -> Value {
        let expected = expected.into();
        self.until_status(&format!("{pointer} became {expected}"), |status| status.pointer(pointer) == Some(&expected))
    }

    #[track_caller]
    pub fn until_status(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        self.until_json("status", what, holds)
    }

    #[track_caller]
    pub fn until_json(&self, command: &str, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(what, || {
            let printed = serde_json::from_slice(&self.output(&format!("{command} --json")).stdout).unwrap_or_default();
            if holds(&printed) { Ok(printed) } else { Err(format!("{printed:#}")) }
        })
    }

    /// Runs commands that must succeed, and gives the values that they read, with spaces between. Semicolons part them.
    #[track_caller]
    pub fn all(&self, lines: &str) -> String {
        let mut printed = Vec::new();
        for line in lines.split("; ") {
            printed.extend(Some(self.ok(line)).filter(|_| line.starts_with("read")));
        }
        printed.join(" ")
    }

    /// Waits until a port has this value.
    #[track_caller]
    pub fn until_read(&self, port: &str, expected: &str) {
        eventually(&format!("{port} became {expected}"), || {
            let output = self.output(&format!("read {port}"));
            if String::from_utf8_lossy(&output.stdout).trim() == expected { Ok(()) } else { Err(format!("{output:?}")) }
        })
    }

    pub fn violate_the_goal(&self) {
        self.ok("trigger Left.REQ IN=TRUE");
        self.ok("trigger Right.REQ IN=TRUE");
    }

    pub fn valves(&self) -> [String; 2] {
        ["LeftValve", "RightValve"].map(|valve| self.ok(&format!("read {valve}.OUT")))
    }
}

pub fn plant_folder(name: &str) -> String {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("simulation/plants").join(name).display().to_string()
}
