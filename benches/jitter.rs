//! How evenly a device keeps a 1 ms cycle: `cargo bench --bench jitter -- ['COMMAND {addr}' …]`.
//!
//! Waterbear is measured first, and then each command that starts another device on the management address `{addr}`.
//! A client reads the cycle's counter without a pause, and notes when it changes.

use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use waterbear_management::{read_string, write_string};

const TICKS: u32 = 5000;
const PATIENCE: Duration = Duration::from_secs(30);
const DEPLOYMENT: [(&str, &str, &str); 7] = [
    ("", "CREATE", r#"<FB Name="R" Type="EMB_RES" />"#),
    ("R", "CREATE", r#"<FB Name="Clock" Type="E_CYCLE" />"#),
    ("R", "CREATE", r#"<FB Name="Count" Type="E_CTU" />"#),
    ("R", "WRITE", r#"<Connection Source="T#1ms" Destination="Clock.DT" />"#),
    ("R", "CREATE", r#"<Connection Source="START.COLD" Destination="Clock.START" />"#),
    ("R", "CREATE", r#"<Connection Source="Clock.EO" Destination="Count.CU" />"#),
    ("R", "START", ""),
];

fn ask(stream: &mut TcpStream, (resource, action, body): (&str, &str, &str)) -> Result<String> {
    let mut bytes = Vec::new();
    write_string(&mut bytes, resource)?;
    write_string(&mut bytes, &format!(r#"<Request ID="1" Action="{action}">{body}</Request>"#))?;
    std::io::Write::write_all(stream, &bytes)?;
    let reply = read_string(stream)?;
    ensure!(!reply.contains("Reason="), "{action} {body}: {reply}");
    Ok(reply)
}

/// The microseconds at which each count was first seen.
fn observe(address: &str) -> Result<Vec<(u32, f64)>> {
    let attempts = (0..200).inspect(|_| std::thread::sleep(Duration::from_millis(25)));
    let mut stream = attempts.filter_map(|_| TcpStream::connect(address).ok()).next().context("nothing listens")?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    DEPLOYMENT.into_iter().try_for_each(|request| ask(&mut stream, request).map(drop))?;
    let (began, mut seen, mut last) = (Instant::now(), Vec::new(), 0);
    while last < TICKS {
        ensure!(began.elapsed() < PATIENCE, "the cycle has stopped at {last}");
        let reply = ask(&mut stream, ("R", "READ", r#"<Connection Source="Count.CV" Destination="*" />"#))?;
        let count = reply.split("Destination=\"").nth(1).and_then(|rest| rest.split('"').next()?.parse().ok());
        let count: u32 = count.context("no count")?;
        seen.extend((count != last).then(|| (count, began.elapsed().as_secs_f64() * 1e6)));
        last = count;
    }
    Ok(seen)
}

fn measure(command: &str) -> Result<()> {
    let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string();
    let (words, folder) = (command.replace("{addr}", &address), tempfile::tempdir()?);
    let mut words = words.split_whitespace();
    let mut device = Command::new(words.next().context("an empty command")?);
    let mut device = device.args(words).current_dir(&folder).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    let seen = observe(&address);
    device.kill()?;
    device.wait()?;
    let error = |pair: &[(u32, f64)]| (pair[1].1 - pair[0].1 - 1e3 * f64::from(pair[1].0 - pair[0].0)).abs();
    let mut errors: Vec<f64> = seen?.windows(2).map(error).collect();
    errors.sort_by(f64::total_cmp);
    let [median, high] = [50, 99].map(|percent| errors[errors.len() * percent / 100]);
    println!("{command}: median {median:.0} µs, 99th percentile {high:.0} µs, of {} intervals", errors.len());
    Ok(())
}

fn main() -> Result<()> {
    let waterbear = format!("{} agent --mgmt {{addr}}", env!("CARGO_BIN_EXE_waterbear"));
    let others = std::env::args().skip(1).filter(|argument| argument.contains("{addr}"));
    std::iter::once(waterbear).chain(others).try_for_each(|command| measure(&command))
}
